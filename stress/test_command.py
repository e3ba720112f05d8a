"""The command line of slabmt-stress, whose path is the argument."""

import os
import resource
import shlex
import signal
import subprocess
import sys
import unittest

STRESS = sys.argv[1]


def run(*flags: str) -> "subprocess.CompletedProcess[str]":
    return subprocess.run([STRESS, *flags], capture_output=True, text=True, timeout=60)


class Command(unittest.TestCase):
    def test_help_names_every_flag(self) -> None:
        result = run("--help")
        self.assertEqual(result.returncode, 0)
        for word in ("--threads", "--seconds", "--seed", "--mix", "teardown"):
            self.assertIn(word, result.stdout)

    def test_a_bad_flag_is_named_and_gives_status_2(self) -> None:
        for flags, complaint in {
            "--threads 0": "--threads takes a whole number from 1 to 1024, not '0'",
            "--threads=2x": "not '2x'",
            "--seed -1": "--seed takes a whole number",
            "--seconds nan": "--seconds takes a number above 0",
            "--seconds": "--seconds needs a value",
            "--mix maloc": "no activity 'maloc'",
            "--mix malloc=": "a weight in --mix",
            "--mix malloc=0": "leaves nothing to run",
            "--fast": "unknown flag '--fast'",
            "10": "unexpected argument '10'",
        }.items():
            with self.subTest(flags):
                result = run(*flags.split())
                self.assertEqual((result.returncode, result.stdout), (2, ""))
                self.assertIn(complaint, result.stderr)

    def test_a_pass_shows_progress_and_a_summary(self) -> None:
        lines = run("--seconds=0.1", "--threads=1", "--mix=pools").stdout.splitlines()
        self.assertRegex(lines[1], r"steps +RSS +[0-9.]+ MiB")
        self.assertRegex(lines[-1], r"^passed: .* CPU path (rseq|lock), .* early, .* late")

    def test_an_abort_a_crash_or_a_hang_prints_the_command_to_rerun(self) -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        options = "sanitizer=off, decay='5ms'"
        command = [STRESS, "--threads", "1", "--seconds", "30", "--seed", "7", "--mix", "pools"]
        for number in (signal.SIGABRT, signal.SIGILL, signal.SIGALRM):
            with self.subTest(number), subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
                env={"SLABMT_OPTIONS": options, "PATH": os.defpath},
            ) as process:
                assert process.stdout
                process.stdout.readline()
                process.send_signal(number)
                rerun = process.communicate(timeout=60)[1].splitlines()[-1]
                self.assertNotEqual(process.returncode, 0)
                self.assertEqual(shlex.split(rerun), [f"SLABMT_OPTIONS={options}", *command])


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
