"""The speed workloads: what each one runs, and what it stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import redis
from .allocators import Allocator
from .process import Launcher, Outcome

PROGRAMS = Path(__file__).resolve().parent.parent / "programs"


@dataclass(frozen=True)
class Workload:
    """Its output must be the same under every allocator."""

    name: str
    description: str
    run: Callable[[Launcher, Allocator], Outcome]


def synthetic(case: str, threads: int, description: str, name: str = "") -> Workload:
    def run(launcher: Launcher, allocator: Allocator) -> Outcome:
        return launcher.run(launcher.case("workloads", case, threads), allocator)

    return Workload(name or case, description, run)


def threaded(case: str, description: str) -> list[Workload]:
    return [synthetic(case, threads, f"{description}; {threads} threads", f"{case}-{threads}")
            for threads in (2, 16, 256)]


def python(launcher: Launcher, allocator: Allocator) -> Outcome:
    return launcher.run(["python3", str(PROGRAMS / "documents.py"), str(launcher.work)], allocator)


def lua(launcher: Launcher, allocator: Allocator) -> Outcome:
    return launcher.run(["lua5.4", str(PROGRAMS / "tables.lua"), str(launcher.work)], allocator)


def compile_cxx(launcher: Launcher, allocator: Allocator) -> Outcome:
    source = str(PROGRAMS / "containers.cpp")
    return launcher.run(["g++", "-std=c++17", "-O2", "-S", "-o", "-", source], allocator)


REAL_PROGRAMS = [
    Workload("python", "python3 with PYTHONMALLOC=malloc builds, parses and indexes JSON", python),
    Workload("lua", "lua5.4 makes tables, strings and closures", lua),
    Workload("c++", "g++ -O2 compiles code that uses standard containers", compile_cxx),
    Workload("redis", "redis-server answers a pipelined mix of commands", redis.run),
]

WORKLOADS = [
    synthetic("one-size", 1, "64 B blocks in a tight loop, 32 at a time"),
    synthetic("random-small", 1, "random lifetimes, 16 to 512 B, 2048 blocks live"),
    synthetic("random-100m", 1, "random lifetimes, 16 B to 1 KiB, 100 MiB live"),
    synthetic("trees", 1, "builds, walks and tears down a forest of binary trees"),
    *threaded("server", "threads inherit and free each other's blocks"),
    *threaded("producer-consumer", "half of the threads allocate and the others free"),
    *threaded("short-threads", "waves of threads that work briefly and end"),
    *threaded("false-sharing", "threads write to 8 B blocks that began as neighbours"),
    synthetic("mixed", 2, "random lifetimes, 8 B to 16 KiB; 2 threads"),
    synthetic("medium", 2, "random lifetimes, 32 KiB to 1 MiB; 2 threads"),
    synthetic("large", 1, "random lifetimes, 5 to 25 MiB, every byte written and read"),
    synthetic("realloc", 1, "strings grow by small steps to 64 KiB, and vectors by half to 4 MiB"),
    synthetic("calloc", 1, "zeroed blocks of 16 B to 8 KiB, and a few of up to 512 KiB"),
    *REAL_PROGRAMS,
]
