#!/usr/bin/env python3
"""Runs the same programs under slabmt and other allocators, and compares speed and memory."""

import argparse
import shlex
import sys
from pathlib import Path

from driver import allocators, charts, sections
from driver.process import Launcher
from driver.results import SLABMT, BenchError, Results, new_results
from driver.runner import Runner
from driver.tables import Table
from driver.workloads import WORKLOADS

WORDS = "\n".join([
    "words:",
    "  NAME=PATH.so  one more allocator to compare",
    "  demo          glibc beside slabmt, in under a minute",
    "  list          describe the workloads",
    "  report        print and draw the last run again, or the one given by --from",
    "",
    "or the sections to run (default: all, in about 15 minutes):",
    *(f"  {name:13} {section.title}" for name, section in sections.BENCH.items()),
    "",
    "example: ./dev bench speed -w 'server-*,lua' -a mimalloc,slabmt -n 5 old=/tmp/old.so",
])


def comma_list(text: str) -> list[str]:
    return [item for item in text.split(",") if item]


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise ValueError(text)
    return name, value


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog=WORDS,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("words", nargs="*", metavar="WORD", help="see below")
    add("--build", type=Path, required=True, metavar="DIR", help="meson's build directory")
    add("-w", "--workloads", type=comma_list, default=[], metavar="GLOB,...",
        help="only these workloads or cases")
    add("-a", "--allocators", type=comma_list, default=[], metavar="NAME,...",
        help="only these allocators, and those given as NAME=PATH.so")
    add("-n", "--runs", type=int, default=3, help="runs to take the median of (default: 3)")
    add("--work", type=float, default=1.0, metavar="FACTOR", help="scale the work (default: 1)")
    add("--env", type=assignment, action="append", default=[], metavar="NAME=VALUE",
        help="set a variable, such as SLABMT_OPTIONS; measured programs inherit none")
    add("--out", type=Path, metavar="DIR", help="for JSON and charts (default: BUILD/results)")
    add("--from", dest="source", type=Path, metavar="JSON", help="the results to report")
    add("--markdown", action="store_true", help="print tables as Markdown")
    add("--check", action="store_true", help="exit with 1 when a target is missed, too")
    options = parser.parse_intermixed_args()

    options.extra = dict(word.split("=", 1) for word in options.words if "=" in word)
    options.words = [word for word in options.words if "=" not in word]
    options.out = options.out or options.build / "results"
    if not all(options.extra):
        parser.error("an allocator needs a name, as in NAME=PATH.so")
    if options.runs < 1 or not 0 < options.work <= 1000:
        parser.error("--runs must be 1 or more, and --work above 0 and at most 1000")
    if options.words not in (["demo"], ["list"], ["report"]):
        for word in options.words:
            if word not in sections.BENCH:
                parser.error(f"'{word}' is not a section; there are {', '.join(sections.BENCH)}")
    return options


def command_line() -> str:
    """This run as a ./dev command, which supplies the build directory itself."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--build")
    return shlex.join(["./dev", "bench", *parser.parse_known_args()[1]])


def measure(options: argparse.Namespace) -> Results:
    demo = options.words == ["demo"]
    names = list(dict.fromkeys(sections.DEMO if demo else options.words or sections.BENCH))
    wanted = options.allocators or (["glibc", SLABMT] if demo else [])
    entrants = allocators.find(options.build, options.extra, wanted, dict(options.env))
    results = new_results(command_line(), options.work,
                          {entrant.name: entrant.library.name for entrant in entrants})
    runner = Runner(Launcher(options.build.resolve(), options.work), entrants, options.workloads,
                    options.runs, results)
    for name in names:
        try:
            sections.SECTIONS[name].measure(runner, name)
        except BenchError as error:
            results.failures.append(f"{name}: {error}")
        if name in results.sections:
            print(sections.section_text(name, results.sections[name], options.markdown), flush=True)
            results.save(options.out / "results.json")
    if not (results.sections or results.failures or results.skipped):
        raise BenchError("these sections have no such workloads and allocators")
    results.save(options.out / "results.json")
    return results


def report_again(options: argparse.Namespace) -> Results:
    results = Results.load(options.source or options.out / "results.json")
    for name, grid in results.sections.items():
        print(sections.section_text(name, grid, options.markdown))
    return results


def main() -> int:
    options = parse_arguments()
    if options.words == ["list"]:
        rows = [[workload.name, workload.description] for workload in WORKLOADS]
        table = Table("Workloads", ["name", "what it does"], rows, text_columns=2)
        print(sections.layout(table, options.markdown))
        return 0

    options.out.mkdir(parents=True, exist_ok=True)
    results = report_again(options) if options.words == ["report"] else measure(options)
    charts.draw(results, options.out)
    print(sections.summary_text(results, options.markdown), flush=True)
    print(f"\nResults are in {options.out}.", file=sys.stderr)
    missed = any(not target.met for _, target in sections.targets(results))
    return 1 if results.failures or (options.check and missed) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (BenchError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
