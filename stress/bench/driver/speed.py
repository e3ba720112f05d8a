"""The sections that time the workloads: against the peers, and against other settings."""

import hashlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from .allocators import Allocator
from .process import huge_pages_off
from .results import (SLABMT, BenchError, Grid, Sample, case_ratios, columns, mean_ratio, medians,
                      peers_of, spread)
from .runner import Job, Runner
from .tables import Item, Table, at_least, at_most, figure_table
from .workloads import REAL_PROGRAMS, WORKLOADS, Workload

NO_DECAY = "slabmt decay=off"
PROFILING = "slabmt profiling"
DEMO_WORKLOADS = ["server-2", "server-16", "producer-consumer-16", "short-threads-16", "mixed"]


def timed_jobs(runner: Runner, workloads: list[Workload],
               allocators: list[Allocator]) -> Iterator[Job]:
    first_outputs: dict[str, tuple[str, bytes]] = {}

    def measure(workload: Workload, allocator: Allocator) -> Sample:
        outcome = workload.run(runner.launcher, allocator)
        digest = hashlib.sha256(outcome.output).digest()
        first, expected = first_outputs.setdefault(workload.name, (allocator.name, digest))
        if digest != expected:
            raise BenchError(f"the output differs from that of the first run, under {first}")
        return outcome.usage

    for workload in workloads:
        for allocator in allocators:
            yield Job(workload.name, allocator, partial(measure, workload, allocator))


def measure_speed(runner: Runner, section: str) -> None:
    runner.run(section, timed_jobs(runner, WORKLOADS, runner.allocators), runner.runs)


def measure_no_thp(runner: Runner, section: str) -> None:
    with huge_pages_off():
        measure_speed(runner, section)


def measure_demo(runner: Runner, section: str) -> None:
    workloads = [workload for workload in WORKLOADS if workload.name in DEMO_WORKLOADS]
    runner.run(section, timed_jobs(runner, workloads, runner.allocators), runner.runs)


def measure_reclaim(runner: Runner, section: str) -> None:
    pair = runner.named(SLABMT) + runner.slabmt_with(NO_DECAY, "decay=off")
    runner.run(section, timed_jobs(runner, WORKLOADS, pair), runner.runs)


def measure_profile(runner: Runner, section: str) -> None:
    """Makes three times the runs, because the cost sought is smaller than one run's noise."""
    with TemporaryDirectory(prefix="slabmt-bench-") as folder:
        def measure(job: Job) -> Sample:
            sample = job.measure()
            profiles = list(Path(folder).iterdir())
            if job.allocator.name == PROFILING and not profiles:
                raise BenchError("no profile was written")
            for profile in profiles:
                profile.unlink()
            return sample

        pair = runner.named(SLABMT) + runner.slabmt_with(PROFILING, f"profile_file={folder}/%p")
        jobs = (Job(job.case, job.allocator, partial(measure, job))
                for job in timed_jobs(runner, REAL_PROGRAMS, pair))
        runner.run(section, jobs, 3 * runner.runs)


def against_best(grid: Grid) -> dict[str, tuple[float, str]]:
    """For each workload, slabmt's time over that of the best peer, and that peer."""
    ratios = {}
    for case, runs in grid.items():
        times = medians(runs, "seconds")
        peers = peers_of(times)
        if peers and SLABMT in times:
            best = min(peers, key=peers.__getitem__)
            ratios[case] = (times[SLABMT] / times[best], best)
    return ratios


def mean_row(grid: Grid, figure: str) -> list[str]:
    ratios = [mean_ratio(grid, figure, name, SLABMT) for name in columns(grid)]
    return ["geometric mean / slabmt", *(f"{ratio:.3f}" if ratio else "-" for ratio in ratios)]


def median_row(grid: Grid) -> list[str]:
    """Unlike the mean, this is not moved by one workload on which an allocator does very badly."""
    ratios = [case_ratios(grid, "seconds", name, SLABMT) for name in columns(grid)]
    return ["median / slabmt", *(f"{median(some):.3f}" if some else "-" for some in ratios)]


def time_table(grid: Grid) -> Table:
    names = columns(grid)
    table = Table("Milliseconds: median ± half the range", ["workload", *names])
    for case, runs in grid.items():
        cells = {name: f"{1000 * seconds:.0f} ±{spread(runs[name], 'seconds'):.0%}"
                 for name, seconds in medians(runs, "seconds").items()}
        table.rows.append([case, *(cells.get(name, "-") for name in names)])
    if SLABMT in names:
        table.rows += [mean_row(grid, "seconds"), median_row(grid)]
    return table


def report_comparison(grid: Grid) -> Iterator[Item]:
    times = time_table(grid)
    if ratios := against_best(grid):
        times.add_column("slabmt / best peer", {case: f"{ratio:.2f}"
                                                for case, (ratio, _) in ratios.items()})
    yield times
    peaks = figure_table("Peak resident MiB", "workload", grid, "peak_mib", ".1f")
    if SLABMT in columns(grid):
        peaks.rows.append(mean_row(grid, "peak_mib"))
    yield peaks


def speed_targets(grid: Grid, factor: float) -> Iterator[Item]:
    for name in columns(grid):
        if name != SLABMT and (ratio := mean_ratio(grid, "seconds", name, SLABMT)):
            yield at_least(f"speed / {name}'s, geometric mean", ratio, factor)


def report_speed(grid: Grid) -> Iterator[Item]:
    yield from report_comparison(grid)
    yield from speed_targets(grid, 1.15)
    if ratios := against_best(grid):
        worst = max(ratios, key=ratios.__getitem__)
        ratio, peer = ratios[worst]
        yield at_most(f"time / best peer's, worst workload ({worst}, {peer})", ratio, 1.10)
    if peak := mean_ratio(grid, "peak_mib", SLABMT, "mimalloc"):
        yield at_most("peak RSS / mimalloc's, geometric mean", peak, 1)


def report_no_thp(grid: Grid) -> Iterator[Item]:
    yield from report_comparison(grid)
    yield from speed_targets(grid, 1)


def report_reclaim(grid: Grid) -> Iterator[Item]:
    yield time_table(grid)
    if ratio := mean_ratio(grid, "seconds", SLABMT, NO_DECAY):
        yield at_most("time with decay / without, geometric mean", ratio, 1.02)


def report_profile(grid: Grid) -> Iterator[Item]:
    yield time_table(grid)
    if ratio := mean_ratio(grid, "seconds", PROFILING, SLABMT):
        yield at_most("time with profiling / without, geometric mean", ratio, 1.03)
