"""The section on slabmt's own API, beside malloc and the peers' arenas."""

from collections.abc import Iterator
from dataclasses import replace

from .results import SLABMT, Grid, medians
from .runner import Job, Runner
from .tables import Item, at_least, at_most, case_table

LOCK_MODES = {"none": 1, "spin": 2, "mutex": 3}


def in_each_mode(label: str, case: str) -> list[tuple[str, str, str, int]]:
    return [(f"{label}, lock {mode}", SLABMT, case, number) for mode, number in LOCK_MODES.items()]


# For each comparison, its entrants: label, allocator, and bench-api's case and parameter.
COMPARISONS = {
    "pair": [
        ("slabmt malloc", SLABMT, "pair-malloc", 1),
        *in_each_mode("slabmt cache", "pair-cache"),
        *in_each_mode("slabmt arena", "pair-arena"),
        ("jemalloc mallocx arena", "jemalloc", "pair-mallocx", 1),
        ("mimalloc heap", "mimalloc", "pair-mi-heap", 1),
    ],
    "destroy": [
        *in_each_mode("slabmt arena", "destroy-arena"),
        ("jemalloc mallocx arena", "jemalloc", "destroy-mallocx", 1),
        ("mimalloc heap", "mimalloc", "destroy-mi-heap", 1),
    ],
    "defer": [
        ("slabmt_rcu_free", SLABMT, "defer-batched", 1),
        ("call_rcu", SLABMT, "defer-call-rcu", 1),
    ],
    "pool": [
        ("slabmt pool", SLABMT, "items-pool", 1),
        ("slabmt malloc", SLABMT, "items-malloc", 1),
        ("glibc malloc", "glibc", "items-malloc", 1),
    ],
}


def measure(runner: Runner, section: str) -> None:
    jobs: list[Job] = []
    for comparison, entrants in COMPARISONS.items():
        for label, name, case, parameter in entrants:
            labelled = [replace(allocator, name=label) for allocator in runner.named(name)]
            jobs += runner.case_jobs("api", case, labelled, parameter, comparison)
    runner.run(section, jobs, runner.runs)


def ratio(figures: dict[str, float], tops: list[str], bottoms: list[str]) -> float | None:
    """The least favourable ratio of one of `tops` to one of `bottoms`, if all were measured."""
    if not figures.keys() >= {*tops, *bottoms}:
        return None
    return max(figures[name] for name in tops) / min(figures[name] for name in bottoms)


def report(grid: Grid) -> Iterator[Item]:
    if runs := grid.get("pair"):
        yield case_table("An alloc and free pair of 64 B", runs, {"ns": "ns"}, ".2f")
        times = medians(runs, "ns")
        locked = ["slabmt cache, lock spin", "slabmt cache, lock mutex"]
        if value := ratio(times, locked, ["slabmt malloc"]):
            yield at_most("a locked cache's pair / malloc's", value, 1.15)
        if value := ratio(times, ["slabmt cache, lock none"], locked):
            yield at_most("an unlocked cache's pair / a locked one's", value, 1)
    if runs := grid.get("destroy"):
        yield case_table("Destroying an arena of a million objects", runs, {"us": "µs"}, ",.0f")
        arenas = [f"slabmt arena, lock {mode}" for mode in LOCK_MODES]
        if value := ratio(medians(runs, "us"), arenas, ["mimalloc heap"]):
            yield at_most("time to destroy an arena / mi_heap_destroy's", value, 1)
    if runs := grid.get("defer"):
        yield case_table("Allocating an object, and freeing it after a grace period", runs,
                         {"ns": "ns"}, ".1f")
        if value := ratio(medians(runs, "ns"), ["call_rcu"], ["slabmt_rcu_free"]):
            yield at_least("speed of deferred free / call_rcu's", value, 2)
    if runs := grid.get("pool"):
        yield case_table("A million items of 24 B, added and then replaced at random", runs,
                         {"add_ns": "ns to add", "added_bytes": "resident B each",
                          "replace_ns": "ns to replace", "steady_bytes": "resident B each, after"},
                         ".1f")
