"""Counts the instructions that a malloc and free pair runs inside the allocator's library."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from .allocators import Allocator
from .process import Launcher
from .results import BenchError, Sample

THOUSANDS = 200


def instructions_in(library: Path, profile: Iterable[str]) -> int:
    """Sums the library's own costs in an uncompressed callgrind profile."""
    total = 0
    inside = after_call = False
    for line in profile:
        if line.startswith("ob="):
            # Code outside a .text section, such as tcmalloc's entry points, has no known object.
            inside = line == "ob=???" or Path(line[3:]).resolve() == library
        elif inside and line[:1].isdigit() and not after_call:
            total += sum(map(int, line.split()[1:2]))
        # The line after a call has the callee's cost, which is listed again under the callee.
        after_call = line.startswith("calls=")
    return total


def count_run(launcher: Launcher, allocator: Allocator, thousands: int) -> int:
    with tempfile.NamedTemporaryFile("r", prefix="slabmt-bench-") as profile:
        launcher.run(["valgrind", "--tool=callgrind", "--compress-strings=no", "--compress-pos=no",
                      f"--callgrind-out-file={profile.name}",
                      *launcher.case("workloads", "pairs", thousands)], allocator)
        return instructions_in(allocator.library, Path(profile.name).read_text().splitlines())


def count_pair(launcher: Launcher, allocator: Allocator) -> Sample:
    """Takes the difference between a run and one twice as long, which cancels the start-up."""
    extra = (count_run(launcher, allocator, 2 * THOUSANDS)
             - count_run(launcher, allocator, THOUSANDS))
    if extra < 1000 * THOUSANDS:
        raise BenchError(f"callgrind saw no calls into {allocator.library}")
    return {"instructions": extra / (1000 * THOUSANDS)}
