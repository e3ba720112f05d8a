"""The sections on memory that goes back to the OS, and on what that costs other threads."""

from collections.abc import Iterator

from .allocators import Allocator
from .process import huge_pages_off
from .results import SLABMT, Grid, medians
from .runner import IdleJob, Runner
from .tables import Item, at_most, case_table, figure_table

LIMITS_MIB = {"free-all": 16, "keep-1-percent": 90, "1000-threads": 40, "handover": 580}
SMALL_PROGRAM = "small-program"
SLABMT_IDLE_SECONDS = 5
PEER_IDLE_SECONDS = 15


def with_background_jemalloc(runner: Runner) -> list[Allocator]:
    return [jemalloc.variant("jemalloc background", "MALLOC_CONF", "background_thread:true")
            for jemalloc in runner.named("jemalloc")] + runner.allocators


def idle_jobs(runner: Runner, cases: list[str], allocators: list[Allocator]) -> Iterator[IdleJob]:
    for case in cases:
        for allocator in allocators:
            seconds = SLABMT_IDLE_SECONDS if allocator.name == SLABMT else PEER_IDLE_SECONDS
            yield IdleJob(case, allocator, runner.launcher.case("memory", case, seconds))


def measure_memory(runner: Runner, section: str) -> None:
    cases = [*LIMITS_MIB, "stacks", SMALL_PROGRAM]
    runner.run_overlapped(section, idle_jobs(runner, cases, with_background_jemalloc(runner)))


def measure_demo(runner: Runner, section: str) -> None:
    command = runner.launcher.case("memory", "free-all", SLABMT_IDLE_SECONDS)
    runner.run_overlapped(section, [IdleJob("free-all", allocator, command)
                                    for allocator in runner.allocators])


def measure_refaults(runner: Runner, section: str) -> None:
    """Huge pages are off, or one fault could stand for hundreds of pages."""
    with huge_pages_off():
        runner.run_overlapped(section, idle_jobs(runner, ["rise-and-fall"], runner.allocators))


def measure_latency(runner: Runner, section: str) -> None:
    runner.run(section, runner.case_jobs("latency", "during-trim", runner.allocators), runner.runs)


def report_memory(grid: Grid) -> Iterator[Item]:
    yield figure_table(f"Resident MiB above the start, after {SLABMT_IDLE_SECONDS} s idle (peers: "
                       f"{PEER_IDLE_SECONDS} s); handover and stacks are peaks, {SMALL_PROGRAM} "
                       "the whole RSS", "case", grid, "mib", ".1f")
    for case, runs in grid.items():
        mib = medians(runs, "mib")
        if case in LIMITS_MIB and SLABMT in mib:
            yield at_most(f"{case}, MiB", mib[SLABMT], LIMITS_MIB[case])
        elif case == SMALL_PROGRAM and mib.keys() >= {SLABMT, "glibc"}:
            yield at_most(f"{case}, MiB above glibc", mib[SLABMT] - mib["glibc"], 1)


def report_demo(grid: Grid) -> Iterator[Item]:
    yield figure_table(f"MiB still resident {SLABMT_IDLE_SECONDS} s after 8 threads freed 1 GiB",
                       "case", grid, "mib", ".1f")


def report_refaults(grid: Grid) -> Iterator[Item]:
    for runs in grid.values():
        yield case_table("Page faults of a 64 MiB load that comes and goes every 200 ms", runs,
                         {"first_faults": "first rise", "later_faults": "each later rise"}, ".0f")
        first, later = medians(runs, "first_faults"), medians(runs, "later_faults")
        if SLABMT in runs:
            yield at_most("faults of a later rise / the first", later[SLABMT] / first[SLABMT], 0.05)


def report_latency(grid: Grid) -> Iterator[Item]:
    for runs in grid.values():
        yield case_table("malloc, with one clock reading, while another thread frees and trims "
                         "1 GiB", runs,
                         {"p50_ns": "median ns", "p999_ns": "p99.9 ns", "worst_ns": "worst ns",
                          "calls": "calls", "returned_mib": "MiB returned"}, ",.0f")
        tail = medians(runs, "p999_ns")
        if tail.keys() >= {SLABMT, "jemalloc"}:
            yield at_most("p99.9 / jemalloc's", tail[SLABMT] / tail["jemalloc"], 1)
