"""The record of a benchmark run, which is all that tables and charts are made from."""

import json
import os
import platform
import re
import statistics
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

SLABMT = "slabmt"

Sample = dict[str, float]
"""The figures of one run, by name."""

Grid = dict[str, dict[str, list[Sample]]]
"""A section's runs, by case and then by allocator."""


class BenchError(Exception):
    """Something could not be measured. The message is for the user."""


@dataclass
class Results:
    command: str
    machine: str
    date: str
    work: float
    libraries: dict[str, str]
    sections: dict[str, Grid] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self), indent=1) + "\n")

    @staticmethod
    def load(path: Path) -> "Results":
        try:
            return Results(**json.loads(path.read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise BenchError(f"cannot read results from {path}: {error}") from error


def medians(runs: dict[str, list[Sample]], figure: str) -> dict[str, float]:
    """The median of one figure, for each allocator of one case."""
    return {name: statistics.median(sample[figure] for sample in samples)
            for name, samples in runs.items()}


def spread(samples: list[Sample], figure: str) -> float:
    """Half the range of a figure, as a fraction of its median."""
    values = [sample[figure] for sample in samples]
    return (max(values) - min(values)) / 2 / statistics.median(values)


def columns(grid: Grid) -> list[str]:
    """The allocators in a grid, with slabmt and its variants last."""
    names = dict.fromkeys(name for runs in grid.values() for name in runs)
    return sorted(names, key=lambda name: (name.split()[0] == SLABMT, name))


def peers_of(figures: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if name != SLABMT}


def case_ratios(grid: Grid, figure: str, name: str, base: str) -> list[float]:
    """`name` over `base`, in each case that both finished."""
    rows = [medians(runs, figure) for runs in grid.values()]
    return [row[name] / row[base] for row in rows if name in row and base in row]


def mean_ratio(grid: Grid, figure: str, name: str, base: str) -> float | None:
    ratios = case_ratios(grid, figure, name, base)
    return statistics.geometric_mean(ratios) if ratios else None


def first_match(path: str, pattern: str) -> str | None:
    try:
        match = re.search(pattern, Path(path).read_text())
    except OSError:
        return None
    return match[1] if match else None


def available_gib() -> float:
    return int(first_match("/proc/meminfo", r"MemAvailable: *(\d+)") or 0) / 2**20


def describe_machine() -> str:
    model = first_match("/proc/cpuinfo", r"model name\s*: (.*)") or platform.machine()
    memory = int(first_match("/proc/meminfo", r"MemTotal: *(\d+)") or 0) / 2**20
    huge_pages = first_match("/sys/kernel/mm/transparent_hugepage/enabled", r"\[(\w+)\]")
    return (f"{model}, {len(os.sched_getaffinity(0))} CPUs, {memory:.0f} GiB, "
            f"Linux {platform.release()}, {' '.join(platform.libc_ver())}, "
            f"transparent huge pages: {huge_pages or 'none'}")


def new_results(command: str, work: float, libraries: dict[str, str]) -> Results:
    return Results(command, describe_machine(), time.strftime("%Y-%m-%d"), work, libraries)
