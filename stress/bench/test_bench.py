"""Tests of the benchmark: that it runs, checks what it claims to, and gets its sums right.

Takes the build directory. Nothing here depends on how fast an allocator is.
"""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

from driver import allocators, callgrind, sections, speed
from driver.allocators import Allocator
from driver.process import PATH, Launcher, Outcome, huge_pages_off
from driver.results import SLABMT, BenchError, Grid, Results, new_results
from driver.runner import Job, Runner, interleave
from driver.tables import Target
from driver.workloads import WORKLOADS, Workload

BUILD = Path(sys.argv.pop(1)).resolve()
LAUNCHER = Launcher(BUILD, 0.01)
GLIBC, OURS = allocators.find(BUILD, {}, ["glibc", SLABMT], {})


def bench(*words: str) -> subprocess.CompletedProcess[str]:
    script = Path(__file__).with_name("bench.py")
    return subprocess.run([sys.executable, "-B", script, "--build", BUILD, *words], text=True,
                          capture_output=True, check=False)


def timings(**cases: dict[str, list[float]]) -> Grid:
    return {case: {name: [{"seconds": seconds, "peak_mib": 1} for seconds in runs]
                   for name, runs in row.items()} for case, row in cases.items()}


class Measuring(unittest.TestCase):
    def test_a_library_that_does_not_serve_malloc_is_refused(self) -> None:
        maths = allocators.installed_library("libm.so.6")
        assert maths
        with self.assertRaisesRegex(BenchError, "malloc came from .*libc"):
            LAUNCHER.run(["true"], Allocator("maths", maths))

    def test_a_crash_is_a_failure(self) -> None:
        with self.assertRaisesRegex(BenchError, "Killed"):
            LAUNCHER.run(["sh", "-c", "kill -KILL $$"], GLIBC)

    def test_the_peak_is_the_programs_own(self) -> None:
        ballast = b"x" * (200 << 20)
        outcome = LAUNCHER.run([sys.executable, "-c", "b'x' * (50 << 20)"], GLIBC)
        self.assertGreater(outcome.usage["peak_mib"], 50)
        self.assertLess(outcome.usage["peak_mib"], len(ballast) >> 21)

    def test_huge_pages_are_off_only_when_asked(self) -> None:
        command = ["grep", "THP_enabled", "/proc/self/status"]
        before = LAUNCHER.run(command, GLIBC).output
        with huge_pages_off():
            self.assertEqual(LAUNCHER.run(command, GLIBC).output.split()[1], b"0")
        self.assertEqual(LAUNCHER.run(command, GLIBC).output, before)

    def test_output_that_depends_on_the_allocator_is_a_failure(self) -> None:
        def run(launcher: Launcher, allocator: Allocator) -> Outcome:
            return launcher.run(["printenv", "LD_PRELOAD"], allocator)

        runner = Runner(LAUNCHER, [GLIBC, OURS], [], 1, new_results("", 1, {}))
        jobs = speed.timed_jobs(runner, [Workload("fickle", "", run)], runner.allocators)
        with contextlib.redirect_stderr(io.StringIO()):
            runner.run("speed", jobs, 1)
        self.assertRegex("".join(runner.results.failures), "fickle under slabmt: the output")

    def test_allocators_take_turns_at_going_first(self) -> None:
        jobs = [Job(case, Allocator(name, Path()), dict) for case in "xy" for name in "ab"]
        order = " ".join(job.case + job.allocator.name for job in interleave(jobs, 2))
        self.assertEqual(order, "xa xb yb ya xb xa ya yb")


class Sums(unittest.TestCase):
    def test_targets_follow_from_medians_and_geometric_means(self) -> None:
        grid = timings(one={"a": [4, 90, 3], "b": [1], SLABMT: [1]},
                       two={"a": [2], "b": [1], SLABMT: [2]})
        targets = [item for item in speed.report_speed(grid) if isinstance(item, Target)]
        self.assertEqual([(round(target.value, 3), target.met) for target in targets],
                         [(2, True), (0.707, False), (2, False)])
        self.assertIn("(two, b)", targets[-1].name)

    def test_instructions_are_counted_once_and_only_in_the_library(self) -> None:
        profile = ["ob=/program", "3 1000", "ob=/library", "10 5", "calls=1 20", "11 700", "12 2"]
        self.assertEqual(callgrind.instructions_in(Path("/library"), profile), 7)


class Command(unittest.TestCase):
    def setUp(self) -> None:
        self.out = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def measure(self, *words: str) -> Results:
        run = bench(*words, "-a", "glibc,slabmt", "-n1", "--work=0.01", f"--out={self.out}")
        self.assertEqual(run.returncode, 0, run.stderr)
        return Results.load(self.out / "results.json")

    def test_every_workload_gives_the_same_output_as_on_glibc(self) -> None:
        tools = {"lua": "lua5.4", "redis": "redis-server", "c++": "g++", "python": "python3"}
        names = [workload.name for workload in WORKLOADS
                 if shutil.which(tools.get(workload.name, "true"), path=PATH)]
        grid = self.measure("speed", "-w", ",".join(names)).sections["speed"]
        self.assertEqual({case: set(runs) for case, runs in grid.items()},
                         {name: {"glibc", SLABMT} for name in names})

    def test_every_other_kind_of_case_reaches_a_verdict(self) -> None:
        names = ["memory", "refaults", "api", "scaling", "cpus"]
        results = self.measure("latency", *names)
        self.assertEqual({name for name, _ in sections.targets(results)}, set(names))

    def test_profiling_is_timed_against_the_default(self) -> None:
        grid = self.measure("profile", "-w", "python").sections["profile"]
        self.assertEqual(set(grid["python"]), {SLABMT, speed.PROFILING})

    def test_tables_and_charts_come_from_the_json(self) -> None:
        results = new_results("", 1, {})
        results.sections["speed"] = timings(one={"a<b": [2, 3, 4], SLABMT: [6]})
        results.save(self.out / "results.json")
        run = bench("report", "--markdown", "--check", f"--out={self.out}")
        self.assertIn("| one | 3000 ±33% | 6000 ±0% | 2.00 |", run.stdout)
        self.assertEqual(run.returncode, 1)
        words = ElementTree.parse(self.out / "speed.svg").getroot().itertext()
        self.assertLessEqual({"a<b", "0.50"}, set(words))

    def test_bad_arguments_are_named(self) -> None:
        for words, message in [(["sped"], "'sped' is not a section"),
                               (["-a", "hoard"], "unknown allocator 'hoard'"),
                               (["new=/missing.so"], "cannot find /missing.so"),
                               (["speed", "-w", "nothing"], "no such workloads")]:
            run = bench(*words, f"--out={self.out}")
            self.assertNotEqual(run.returncode, 0)
            self.assertIn(message, run.stderr)


if __name__ == "__main__":
    unittest.main()
