"""The sections on cost per operation: in instructions, in a large heap, and on many CPUs."""

from collections.abc import Iterator
from functools import partial

from .callgrind import count_pair
from .results import SLABMT, Grid, available_gib, medians, peers_of
from .runner import Job, Runner
from .tables import Item, Table, at_most, below, case_table

GIB_FOR_THE_LARGE_HEAP = 13
SIMULATED_CPUS = 256
CPU_LOADS = {"small": "16 B to 1 KiB", "mixed": "8 B to 16 KiB", "medium": "32 KiB to 1 MiB"}


def measure_count(runner: Runner, section: str) -> None:
    runner.run(section, [Job("pairs", allocator, partial(count_pair, runner.launcher, allocator))
                         for allocator in runner.allocators], 1)


def measure_heap(runner: Runner, section: str) -> None:
    needed = GIB_FOR_THE_LARGE_HEAP * runner.launcher.work
    if available_gib() < needed:
        runner.results.skipped.append(f"{section}: needs {needed:.0f} GiB of free memory")
    else:
        runner.run(section, runner.case_jobs("scaling", "heap-growth", runner.allocators),
                   runner.runs)


def measure_cpus(runner: Runner, section: str) -> None:
    """The program has slabmt linked in, as only then can it simulate a machine."""
    linked = [slabmt.linked_into(runner.launcher.built("bench-cpus"))
              for slabmt in runner.named(SLABMT)]
    runner.run(section, [job for load in CPU_LOADS
                         for job in runner.case_jobs("cpus", load, linked, SIMULATED_CPUS)], 1)


def report_count(grid: Grid) -> Iterator[Item]:
    for runs in grid.values():
        yield case_table("A 64 B malloc and free pair under callgrind", runs,
                         {"instructions": "instructions inside the library"}, ".1f")
        if count := medians(runs, "instructions").get(SLABMT):
            yield at_most("instructions in a pair", round(count, 1), 60)


def report_heap(grid: Grid) -> Iterator[Item]:
    for runs in grid.values():
        small, large = medians(runs, "small_ns"), medians(runs, "large_ns")
        growth = {name: large[name] / small[name] for name in runs}
        table = case_table("Nanoseconds per malloc or free, of random blocks of 16 to 4096 B", runs,
                           {"small_ns": "1 GiB heap", "large_ns": "10 GiB heap"}, ".1f")
        table.add_column("growth", {name: f"{ratio:.2f}" for name, ratio in growth.items()})
        yield table
        if SLABMT in growth:
            allowed = max(1.5, min(peers_of(growth).values(), default=0))
            yield at_most("cost at 10 GiB / at 1 GiB (1.5, or the best peer's)", growth[SLABMT],
                          allowed)


def report_cpus(grid: Grid) -> Iterator[Item]:
    table = Table(f"Locks common to all of {SIMULATED_CPUS} simulated CPUs, in steady state",
                  ["sizes", "operations", "times taken", "per 10,000 operations"])
    for load, runs in grid.items():
        locks, operations = (medians(runs, name)[SLABMT] for name in ("shared_locks", "operations"))
        rate = 10_000 * locks / operations
        table.rows.append([CPU_LOADS[load], f"{operations:,.0f}", f"{locks:,.0f}", f"{rate:.3f}"])
        yield below(f"shared locks per 10,000 operations, {CPU_LOADS[load]}", rate, 1)
    yield table
