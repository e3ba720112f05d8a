"""Builds and runs every C and C++ sample in README.md and docs/*.md.

Each is a whole program, which must compile with no warning and exit with status 0.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^( *)```(c|cpp|c\+\+)[ \t]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
URCU_PACKAGES = ["liburcu", "liburcu-memb", "liburcu-qsbr", "liburcu-cds"]
TIMEOUT = 120


@dataclass
class Sample:
    page: Path
    line: int
    is_c: bool
    code: str


def find_samples(page: Path) -> list[Sample]:
    text = page.read_text(encoding="utf-8")
    return [Sample(page, text.count("\n", 0, match.start(3)) + 1, match[2] == "c", match[3])
            for match in FENCE.finditer(text)]


def link_flags(library: Path) -> list[str]:
    urcu = subprocess.check_output(["pkg-config", "--cflags", "--libs", *URCU_PACKAGES], text=True)
    return [str(library), f"-Wl,-rpath,{library.parent}", "-pthread", *shlex.split(urcu)]


def failure_of(sample: Sample, compiler: list[str], flags: list[str]) -> str:
    """Says what went wrong, or nothing if the sample works."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "sample.c" if sample.is_c else "sample.cpp")
        source.write_text(f'#line {sample.line} "{sample.page}"\n{sample.code}', encoding="utf-8")
        build = [*compiler, "-Wall", "-Wextra", "-Werror", f"-I{ROOT / 'include'}",
                 str(source), "-o", "sample", *flags]
        for command in build, ["./sample"]:
            try:
                subprocess.run(command, cwd=folder, timeout=TIMEOUT, check=True,
                               stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                               stderr=subprocess.STDOUT)
            except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
                return f"{error}\n{(error.output or b'').decode(errors='replace')}"
    return ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", type=Path, required=True, help="path of libslabmt.so")
    parser.add_argument("--cc", default="cc", help="the C compiler, with any flags")
    parser.add_argument("--cxx", default="c++", help="the C++ compiler, with any flags")
    arguments = parser.parse_args()

    pages = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    samples = [sample for page in pages for sample in find_samples(page)]
    if not samples:
        sys.exit(f"no samples found under {ROOT}")
    flags = link_flags(arguments.library.resolve())
    cc = [*shlex.split(arguments.cc), "-std=gnu11"]
    cxx = [*shlex.split(arguments.cxx), "-std=c++17"]

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        failures = list(threads.map(
            lambda sample: failure_of(sample, cc if sample.is_c else cxx, flags), samples))
    for sample, failure in zip(samples, failures):
        print(f"{sample.page.relative_to(ROOT)}:{sample.line}: {failure or 'ok'}")
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
