"""What the tests of debug mode and of the checkers share: the two programs, and how to run them."""

import os
import unittest
from concurrent.futures import ThreadPoolExecutor

from commands import BUILD, CC, SOURCE, attempt, output, scratch

ARENAS = ["arena", "caller"]
POISONED = ["malloc", *ARENAS, "cache", "constructed"]
OWNERS = [*POISONED, "stable"]


def pairs(scenario, owners):
    return [(scenario, owner) for owner in owners]


CORRECT = [
    *pairs("sizes_and_alignments", ARENAS),
    *pairs("walk_and_reset", ARENAS),
    *pairs("fill_up", ARENAS),
    ("reuse_the_range", "malloc"),
    ("callbacks_and_counts", "malloc"),
    ("touch_a_free_object", "stable"),
    ("use_a_pool", "malloc"),
    ("defer_at_exit", "malloc"),
]
REACHABLE = pairs("hold_memory_at_exit", OWNERS)
THREADED = pairs("pass_between_threads", POISONED)


class GuardedCase(unittest.TestCase):
    """Builds mistakes.c and correct.c against this build's library, as a user would."""

    compiler = CC
    flags = []
    library = ["-lslabmt"]
    launcher = []
    options = ""

    @classmethod
    def setUpClass(cls):
        cls.folder = scratch(cls.addClassCleanup)
        here = SOURCE / "tests/debug"

        def build(name):
            output(*cls.compiler, "-g", "-O0", *cls.flags, f"-I{SOURCE}/include",
                   here / f"{name}.c", here / "owners.c", "-o", cls.folder / name,
                   f"-L{BUILD}/src", f"-Wl,-rpath,{BUILD}/src", *cls.library, "-lurcu-memb",
                   "-lurcu-common", "-pthread")

        with ThreadPoolExecutor() as pool:
            list(pool.map(build, ["mistakes", "correct"]))

    def start(self, program, *arguments, options=None):
        env = {"SLABMT_OPTIONS": self.options if options is None else options}
        return attempt(*self.launcher, self.folder / program, *arguments, env=env)

    def check_each(self, program, cases, check):
        """Runs the cases side by side, and calls check(result, owner) on each."""
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            results = list(pool.map(lambda case: self.start(program, *case), cases))
        for case, result in zip(cases, results):
            with self.subTest(case=case):
                check(result, case[1])

    def assert_quiet(self, cases):
        def check(result, _owner):
            self.assertEqual((result.returncode, result.stderr), (0, ""))

        self.check_each("correct", cases, check)

    def assert_reported(self, cases, *patterns):
        def check(result, _owner):
            self.assertNotEqual(result.returncode, 0, result.stderr)
            for pattern in patterns:
                self.assertRegex(result.stderr, pattern)

        self.check_each("mistakes", cases, check)
