"""stats_file, profile_file, report_interval and stats_at_exit."""

import json
import os
import resource
import subprocess
import time
import unittest

from commands import BUILD, MALLOC_LIBRARY, environment
from subject import STATIC_SUBJECT, SUBJECT, SubjectCase


class FileCase(SubjectCase):
    def report(self, name):
        return json.loads((self.folder / name).read_text())

    def start(self, options, *steps, **more):
        process = subprocess.Popen([SUBJECT, *steps], cwd=self.folder,
                                   env=environment({"SLABMT_OPTIONS": options}), **more)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process


class AtExit(FileCase):
    def test_nothing_is_written_unless_asked_for(self):
        self.assertEqual((self.quietly("", "large-block", "1"), self.files()), ("", []))

    def test_the_suffix_picks_the_format_and_the_process_id_is_put_in(self):
        for program in (SUBJECT, STATIC_SUBJECT):
            self.quietly("stats_file=a.prom.json", "large-block", "3", program=program)
            self.assertGreaterEqual(self.report("a.prom.json")["process"]["live_bytes"], 3 << 20)
        process = self.start("stats_file=%p-%p.prom,profile_file=100%.%p")
        self.assertEqual(process.wait(), 0)
        pid = process.pid
        self.assertIn("\nslabmt_process_live", (self.folder / f"{pid}-{pid}.prom").read_text())
        self.assertIn("\nMAPPED_LIBRARIES:\n", (self.folder / f"100%.{pid}").read_text())

    def test_a_relative_path_is_fixed_where_it_is_set(self):
        (self.folder / "a/b").mkdir(parents=True)
        self.quietly("stats_file=s", "chdir", "a", "set", "profile_file", "p", "chdir", "b")
        self.assertEqual(self.files(), ["a", "s"])
        self.assertTrue((self.folder / "a/p").is_file())

    def test_an_empty_path_calls_the_file_off(self):
        self.quietly("stats_file=s", "set", "stats_file", "")
        self.assertEqual(self.files(), [])

    def test_the_table_is_printed_even_if_the_program_closed_stderr(self):
        table = self.run_subject("stats_at_exit", "large-block", "5", "close-stderr").stderr
        self.assertRegex(table, r"\n  live +5\.0M ")

    def test_two_copies_of_the_library_report_once(self):
        both = f"LD_PRELOAD={MALLOC_LIBRARY} {BUILD / 'src/libslabmt.so'}"
        table = self.run_subject("stats_at_exit", both, "true", program="env").stderr
        self.assertEqual(table.count("CPU path"), 1)

    def test_all_of_it_fits_the_smallest_stack(self):
        options = "stats_file=s.prom,profile_file=p,profile_rate=1,stats_at_exit"
        self.run_subject(options, "in-small-thread", "each-entry-point", "stats", "json")
        self.assertEqual(self.files(), ["p", "s.prom"])


class Targets(FileCase):
    def assert_refused(self, path, reason, **more):
        result = self.run_subject(f"stats_file={path}", "get", "decay", **more)
        self.assertEqual(result.stdout, "1s\n")
        self.assertRegex(result.stderr,
                         rf'\Aslabmt: cannot write stats_file ".*{path}": {reason}.*\n\Z')

    def test_a_file_that_cannot_be_written_gets_one_line(self):
        (self.folder / "folder").mkdir()
        (self.folder / "loop").symlink_to("loop")
        os.mkfifo(self.folder / "pipe")
        self.assert_refused("missing/s", "no such directory")
        self.assert_refused("folder", "it is a directory")
        self.assert_refused("loop", "too many symbolic links")
        self.assert_refused("pipe", "nobody is reading it")
        self.assertEqual(self.files(), ["folder", "loop", "pipe"])

    def test_a_failed_write_leaves_the_old_file_and_the_program_alone(self):
        (self.folder / "s").write_text("old")
        self.assert_refused("s", "file too large",
                            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)))
        self.assertEqual((self.files(), (self.folder / "s").read_text()), (["s"], "old"))

    def test_a_closed_pipe_does_not_change_the_exit_status(self):
        reader, writer = os.pipe()
        os.close(reader)
        self.addCleanup(os.close, writer)
        self.assertEqual(self.start("stats_at_exit", stderr=writer).wait(), 0)

    def test_a_link_is_followed_and_the_mode_is_kept(self):
        (self.folder / "real").touch(0o640)
        (self.folder / "link").symlink_to("real")
        self.quietly("stats_file=link")
        self.assertTrue((self.folder / "link").is_symlink())
        self.assertIn("process", self.report("real"))
        self.assertEqual((self.folder / "real").stat().st_mode & 0o777, 0o640)

    def test_a_log_behind_a_descriptor_is_added_to(self):
        with open(self.folder / "log", "w") as log:
            print("first", file=log, flush=True)
            self.assertEqual(self.start("stats_file=/dev/fd/1", stdout=log).wait(), 0)
        first, rest = (self.folder / "log").read_text().split("\n", 1)
        self.assertEqual((first, "process" in json.loads(rest)), ("first", True))


class Forks(FileCase):
    def test_a_worker_leaves_its_parents_file_alone(self):
        self.quietly("stats_file=s", "workers", "2")
        self.assertEqual(self.files(), [])

    def test_workers_forked_amid_sampling_and_reports_each_write_their_own(self):
        (self.folder / "out").mkdir()
        options = "profile_file=out/%p,profile_rate=1,report_interval=5ms"
        process = self.start(options, "busy-thread", "workers", "40")
        self.assertEqual(process.wait(timeout=120), 0)
        profiles = set(self.folder.glob("out/[0-9]*")) - {self.folder / f"out/{process.pid}"}
        self.assertEqual(len(profiles), 40)
        self.assertTrue(all("\n1: 1048576 [1: 1048576] @" in path.read_text() for path in profiles))

    def test_a_daemon_takes_the_file_over(self):
        process = self.start("stats_file=s", "daemonise", "churn-until-file", "stop",
                             stdout=subprocess.PIPE)
        process.wait()
        (self.folder / "stop").touch()
        process.communicate()
        self.assertNotEqual(self.report("s")["pid"], process.pid)


class Intervals(FileCase):
    def test_a_program_with_one_thread_reports_from_its_calls(self):
        self.quietly("profile_file=p,report_interval=10ms", "churn-until-file", "p")
        self.quietly("", "set", "stats_file", "s", "set", "report_interval", "10ms",
                     "churn-until-file", "s")

    def test_a_reader_never_sees_half_a_file(self):
        process = self.start("stats_file=s,report_interval=1ms", *["name", "n"] * 100,
                             "busy-thread", "churn-until-file", "stop")
        versions = set()
        deadline = time.monotonic() + 60
        while len(versions) < 30 and time.monotonic() < deadline:
            if (self.folder / "s").exists():
                self.assertEqual(self.report("s")["pid"], process.pid)
                versions.add((self.folder / "s").stat().st_mtime_ns)
        (self.folder / "stop").touch()
        self.assertEqual((process.wait(), len(versions), self.files()), (0, 30, ["s", "stop"]))

    def test_a_lasting_failure_is_told_once(self):
        options = "stats_file=missing/s,profile_file=p,report_interval=1ms"
        self.assertEqual(self.run_subject(options, "churn-until-file", "p").stderr.count("\n"), 1)


if __name__ == "__main__":
    unittest.main()
