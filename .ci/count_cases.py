"""Prints how many cases passed, failed and were skipped in a meson testlog.json.

A Catch2 or unittest program counts as the cases that it reports; any other test counts as one.
"""

import json
import re
import sys
from pathlib import Path


def number(pattern: str, text: str) -> int:
    """The last number that `pattern` captures, or 0. Forked children may print totals too."""
    found = re.findall(pattern, text, re.MULTILINE)
    return int(found[-1]) if found else 0


def count(result: str, output: str) -> tuple[int, int, int]:
    if result == "SKIP":
        return 0, 0, 1
    total = (
        number(r"^test cases: +(\d+)", output)
        or number(r"^All tests passed \(.* in (\d+) test case", output)
        or number(r"^Ran (\d+) tests? in ", output)
        or 1
    )
    skipped = number(r"^test cases:.* (\d+) skipped", output) + number(r"skipped=(\d+)\)$", output)
    failed = 0
    if result not in ("OK", "EXPECTEDFAIL"):
        failed = max(
            1,
            number(r"^test cases:.* (\d+) failed", output)
            + number(r"^FAILED \(failures=(\d+)", output)
            + number(r"^FAILED \(.*errors=(\d+)", output),
        )
    return max(0, total - failed - skipped), failed, skipped


def main() -> None:
    log = Path(sys.argv[1])
    counts = [(0, 0, 0)]
    if log.exists():
        with log.open(encoding="utf-8") as lines:
            for test in map(json.loads, lines):
                counts.append(count(test["result"], test["stdout"] + "\n" + test.get("stderr", "")))
    print(*map(sum, zip(*counts)))


if __name__ == "__main__":
    main()
