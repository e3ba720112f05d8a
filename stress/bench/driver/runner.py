"""Carries out a section's measurements, interleaved, and files their samples and failures."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from itertools import groupby

from .allocators import Allocator
from .process import Launcher, Process
from .results import SLABMT, BenchError, Results, Sample, available_gib

GIB_FOR_A_MEMORY_CASE = 4


@dataclass(frozen=True)
class Job:
    """One cell of a grid."""

    case: str
    allocator: Allocator
    measure: Callable[[], Sample]


@dataclass(frozen=True)
class IdleJob:
    """One cell of a grid, whose program prints once it only waits."""

    case: str
    allocator: Allocator
    command: list[str]


class Progress:
    """One line that is rewritten on a terminal. Elsewhere, a new line every few seconds."""

    def __init__(self, section: str, total: int) -> None:
        self._section = section
        self._total = total
        self._started = 0
        self._next_line = 0.0

    def show(self, job: Job | IdleJob) -> None:
        self._started += 1
        text = f"{self._section} {self._started}/{self._total}: {job.case}, {job.allocator.name}"
        if sys.stderr.isatty():
            print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() >= self._next_line:
            print(text, file=sys.stderr, flush=True)
            self._next_line = time.monotonic() + 10

    def close(self) -> None:
        if sys.stderr.isatty():
            print("\r\033[K", end="", file=sys.stderr, flush=True)


def interleave(jobs: list[Job], runs: int) -> list[Job]:
    """Each round visits every case. Its allocators run back to back, so that they meet the same
    state of the machine, and another one goes first each time."""
    cases = [list(group) for _, group in groupby(jobs, lambda job: job.case)]
    return [case[(position + run + number) % len(case)]
            for run in range(runs) for number, case in enumerate(cases)
            for position in range(len(case))]


@dataclass
class Runner:
    launcher: Launcher
    allocators: list[Allocator]
    patterns: list[str]
    runs: int
    results: Results

    def wants(self, case: str) -> bool:
        return not self.patterns or any(fnmatchcase(case, pattern) for pattern in self.patterns)

    def named(self, name: str) -> list[Allocator]:
        """The allocator of that name, if it takes part."""
        return [allocator for allocator in self.allocators if allocator.name == name]

    def slabmt_with(self, name: str, setting: str) -> list[Allocator]:
        return [slabmt.variant(name, "SLABMT_OPTIONS", setting) for slabmt in self.named(SLABMT)]

    def case_jobs(self, program: str, case: str, allocators: list[Allocator], parameter: int = 1,
                  label: str = "") -> list[Job]:
        """Jobs whose samples are what one of the benchmark's own programs prints."""
        command = self.launcher.case(program, case, parameter)

        def measure(allocator: Allocator) -> Sample:
            return self.launcher.run(command, allocator).figures()

        return [Job(label or case, allocator, partial(measure, allocator))
                for allocator in allocators]

    def _file(self, section: str, job: Job | IdleJob, measure: Callable[[], Sample]) -> None:
        try:
            sample = measure()
        except BenchError as error:
            failure = f"{section}: {job.case} under {job.allocator.name}: {error}"
            print(f"\nFAILED {failure}", file=sys.stderr)
            self.results.failures.append(failure)
        else:
            runs = self.results.sections.setdefault(section, {}).setdefault(job.case, {})
            runs.setdefault(job.allocator.name, []).append(sample)

    def run(self, section: str, jobs: Iterable[Job], runs: int) -> None:
        order = interleave([job for job in jobs if self.wants(job.case)], runs)
        progress = Progress(section, len(order))
        for job in order:
            progress.show(job)
            self._file(section, job, job.measure)
        progress.close()

    def run_overlapped(self, section: str, jobs: Iterable[IdleJob]) -> None:
        """Runs each job once. One is busy at a time, while as many wait as memory allows."""
        order = [job for job in jobs if self.wants(job.case)]
        progress = Progress(section, len(order))
        waiting: deque[tuple[IdleJob, Process]] = deque()

        def figures(process: Process) -> Sample:
            return process.finish().figures()

        def finish_oldest() -> None:
            job, process = waiting.popleft()
            self._file(section, job, partial(figures, process))

        with ExitStack() as processes:
            for job in order:
                while waiting and available_gib() < GIB_FOR_A_MEMORY_CASE:
                    finish_oldest()
                progress.show(job)
                process = processes.enter_context(self.launcher.start(job.command, job.allocator))
                process.wait_for_output()
                waiting.append((job, process))
            while waiting:
                finish_oldest()
        progress.close()
