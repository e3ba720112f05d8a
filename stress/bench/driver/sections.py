"""The list of sections, and the report that is made from their results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from . import api, memory, scaling, speed
from .results import Grid, Results
from .runner import Runner
from .tables import Item, Table, Target


@dataclass(frozen=True)
class Section:
    title: str
    measure: Callable[[Runner, str], None]
    report: Callable[[Grid], Iterator[Item]]


BENCH = {
    "speed": Section("Speed", speed.measure_speed, speed.report_speed),
    "no-thp": Section("Speed with huge pages off", speed.measure_no_thp, speed.report_no_thp),
    "memory": Section("Memory left resident", memory.measure_memory, memory.report_memory),
    "latency": Section("Latency during a trim", memory.measure_latency, memory.report_latency),
    "reclaim": Section("Cost of reclaim in time", speed.measure_reclaim, speed.report_reclaim),
    "refaults": Section("Cost of reclaim in page faults", memory.measure_refaults,
                        memory.report_refaults),
    "api": Section("Caches, arenas, pools and deferred free", api.measure, api.report),
    "profile": Section("Cost of heap profiling", speed.measure_profile, speed.report_profile),
    "scaling": Section("A large heap", scaling.measure_heap, scaling.report_heap),
    "cpus": Section("Many CPUs", scaling.measure_cpus, scaling.report_cpus),
    "count": Section("Instructions", scaling.measure_count, scaling.report_count),
}
DEMO = {
    "demo-speed": Section("Multithreaded workloads", speed.measure_demo, speed.report_comparison),
    "demo-memory": Section("After the load has gone", memory.measure_demo, memory.report_demo),
}
SECTIONS = BENCH | DEMO


def targets(results: Results) -> list[tuple[str, Target]]:
    return [(name, item) for name, grid in results.sections.items()
            for item in SECTIONS[name].report(grid) if isinstance(item, Target)]


def layout(table: Table, markdown: bool) -> str:
    return table.as_markdown() if markdown else table.as_text()


def section_text(name: str, grid: Grid, markdown: bool) -> str:
    section = SECTIONS[name]
    tables = [layout(item, markdown) for item in section.report(grid) if isinstance(item, Table)]
    heading = f"## {section.title}" if markdown else f"== {section.title} =="
    return "\n\n".join([heading, *tables]) + "\n"


def summary_text(results: Results, markdown: bool) -> str:
    parts = []
    rows = [[name, target.name, f"{target.value:.3f}", target.goal,
             "met" if target.met else "MISSED"] for name, target in targets(results)]
    if rows:
        header = ["section", "figure", "slabmt", "target", "result"]
        parts.append(layout(Table("Targets", header, rows, text_columns=2), markdown))
    parts.append(f"Measured on {results.date} by `{results.command}`: {results.machine}.")
    if results.work != 1:
        parts.append(f"The work was {results.work} times the amount that the targets are set for.")
    parts += [f"Skipped {note}" for note in results.skipped]
    parts += [f"FAILED {failure}" for failure in dict.fromkeys(results.failures)]
    return "\n\n".join(parts)
