"""Usage: tidy.py BUILD FILE...: runs clang-tidy on each file once, in parallel."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def write_database(build: Path) -> Path:
    """Keeps one command for each file: clang-tidy would run them all.

    For a file that the build does not compile, clang-tidy borrows the flags of a similar one.
    """
    commands = json.loads((build / "compile_commands.json").read_text())
    folder = build / "tidy"
    folder.mkdir(exist_ok=True)
    unique = {command["file"]: command for command in reversed(commands)}
    (folder / "compile_commands.json").write_text(json.dumps(list(unique.values())))
    return folder


def is_clean(database: Path, source: str) -> bool:
    result = subprocess.run(
        ["clang-tidy", "--quiet", "-p", database, f"--extra-arg=-I{Path.cwd()}/include", source],
        capture_output=True,
        text=True,
    )
    if result.returncode != 0:
        print(result.stdout or result.stderr, end="", flush=True)
    return result.returncode == 0


def main() -> int:
    database = write_database(Path(sys.argv[1]))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(lambda source: is_clean(database, source), sys.argv[2:]))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
