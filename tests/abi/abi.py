"""Holds the libraries to abi.txt, which has one fact about the binary interface on each line.

With --record (`ninja record-abi`) it adds new facts to that file. It never removes one.
"""

import functools
import re
import sys
import tempfile
import unittest
from pathlib import Path

from commands import BUILD, CC, CXX, SOURCE, dynamic_entries, output

HERE = Path(__file__).parent
RECORD = HERE / "abi.txt"
INCLUDE = f"-I{SOURCE}/include"
HEADERS = "".join(f"#include <slabmt/{path.name}>\n" for path in SOURCE.glob("include/slabmt/*.h"))
LIBRARIES = ("libslabmt.so", "libslabmt-malloc.so")
# What libslabmt-malloc may export beyond the headers' functions and the names that it replaces in
# the shared libc and libstdc++.
OTHER_EXPORTS = {
    "free_sized", "free_aligned_sized",  # C23, which is newer than the glibc of Debian 12
    "slabmt_replaces_malloc",  # what a link refers to, so that --as-needed keeps the library
}


def exports(library):
    listing = output("nm", "--dynamic", "--defined-only", library)
    return {line.split()[-1].partition("@")[0] for line in listing.splitlines()}


@functools.cache
def declarations():
    return output(*CC, INCLUDE, "-E", "-P", "-", input=HEADERS)


def declared_functions():
    return set(re.findall(r'visibility\("default"\)[^;]*?\b(slabmt_\w+)\(', declarations()))


def describing_calls():
    yield from (f"FUNCTION({name});" for name in declared_functions())
    types = re.findall(r"typedef (enum|struct)[\s\w]*\{([^{}]*)\}\s*(slabmt_\w+);", declarations())
    for kind, body, name in types:
        if kind == "enum":
            yield from (f"CONSTANT({value});" for value in re.findall(r"SLABMT_\w+", body))
        else:
            for callback, plain in re.findall(r"\(\*(\w+)\)[^;]*;|(\w+)(?:\[\w*\])?[,;]", body):
                yield f"FIELD({name}, {callback or plain});"


@functools.cache
def current_facts():
    source = f'{HEADERS}#include "describe.hpp"\nint main() {{ {"".join(describing_calls())} }}'
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "describe")
        output(*CXX, "-std=c++17", INCLUDE, f"-I{HERE}", "-xc++", "-", "-o", program, input=source)
        facts = set(output(program).splitlines())
    for library in LIBRARIES:
        path = BUILD / "src" / library
        facts |= {f"soname {name}" for name in dynamic_entries(path, "SONAME")}
        facts |= {f"symbol {library} {name}" for name in exports(path)}
    return facts


def recorded_facts():
    return set(RECORD.read_text().splitlines())


class BinaryInterface(unittest.TestCase):
    def assert_none(self, items, problem):
        if items:
            self.fail("\n  ".join([problem, *sorted(items)]))

    def test_nothing_recorded_was_removed_or_changed(self):
        self.assert_none(recorded_facts() - current_facts(), "built programs rely on these:")

    def test_every_addition_is_recorded(self):
        self.assert_none(current_facts() - recorded_facts(), "run `ninja record-abi` to add:")

    def test_libslabmt_exports_the_declared_functions_and_no_more(self):
        exported = exports(BUILD / "src/libslabmt.so")
        self.assert_none(exported ^ declared_functions(), "exported or declared, but not both:")

    def test_libslabmt_malloc_adds_only_standard_names(self):
        standard = set(OTHER_EXPORTS)
        for library in ("libc.so.6", "libstdc++.so"):
            standard |= exports(output(*CXX, f"-print-file-name={library}").strip())
        exported = exports(BUILD / "src/libslabmt-malloc.so")
        self.assert_none(exported - standard - declared_functions(), "exported, but not public:")

    def test_the_libraries_need_only_the_c_library(self):
        allowed = ("libc.", "libpthread.", "libdl.", "libgcc_s.", "ld-linux", "libslabmt.")
        for library in LIBRARIES:
            needed = dynamic_entries(BUILD / "src" / library, "NEEDED")
            self.assert_none([name for name in needed if not name.startswith(allowed)], library)


if __name__ == "__main__":
    if sys.argv[1:] == ["--record"]:
        facts = recorded_facts() | current_facts()
        RECORD.write_text("".join(f"{fact}\n" for fact in sorted(facts)))
    else:
        unittest.main(verbosity=2)
