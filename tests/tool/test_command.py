"""The slabmt command, as it is run from the build tree."""

import json
import os
import shutil
import signal
import subprocess
import unittest
from pathlib import Path

from commands import BUILD, MALLOC_LIBRARY, TOOL, VERSION, ScratchCase, attempt, environment, output

PROBE = BUILD / "tests/tool/probe"
STATIC_PROBE = BUILD / "tests/tool/static-probe"
NOBODY = 65534


def seen(variable, *options, **env):
    """The variable's value, as the program that is run sees it."""
    return output(TOOL, "run", *options, "--", "printenv", variable, env=env).removesuffix("\n")


class CommandCase(ScratchCase):
    def assert_on_slabmt(self, *command, **options):
        result = attempt(*command, **options)
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertTrue(Path(result.stdout).name.startswith("libslabmt-malloc.so"), result.stdout)

    def assert_fails(self, status, message, *command):
        result = attempt(*command)
        self.assertEqual((result.returncode, result.stdout), (status, ""))
        self.assertRegex(result.stderr, r"\Aslabmt: .*\n\Z")
        self.assertIn(message, result.stderr)

    def script(self, text):
        path = self.folder / "script"
        path.write_text(text)
        path.chmod(0o755)
        return path


class CommandLine(CommandCase):
    def test_version_is_the_projects(self):
        self.assertEqual(output(TOOL, "--version"), f"slabmt {VERSION}\n")

    def test_help_names_every_option(self):
        for command in (["--help"], ["run", "--help"]):
            text = output(TOOL, *command)
            for word in ("run", "options", "--stats", "--profile", "--debug", "--option"):
                self.assertIn(word, text)

    def test_options_lists_the_settings_and_acts_on_none(self):
        result = attempt(TOOL, "options", env={"SLABMT_OPTIONS": "stats_at_exit=on,bad"})
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        for key in ("decay", "debug", "stats_file", "stats_at_exit", "profile_file"):
            self.assertIn(key, result.stdout)

    def test_a_mistake_is_named_and_nothing_runs(self):
        for arguments, message in (
            ([], "a command is needed"),
            (["walk"], "unknown command 'walk'"),
            (["options", "all"], "takes no arguments"),
            (["run"], "needs a program"),
            (["run", "--stats", "--"], "needs a program"),
            (["run", "--fast", PROBE], "unknown option '--fast'"),
            (["run", "--profile"], "--profile needs a value"),
            (["run", "--profile=", PROBE], "needs a file name"),
            (["run", "--option", "decay", PROBE], "needs KEY=VALUE, not 'decay'"),
            (["run", "--option", "=1", PROBE], "needs KEY=VALUE"),
            (["run", "--option", 'stats_file=a"b', PROBE], "double quote"),
        ):
            with self.subTest(arguments):
                self.assert_fails(125, message, TOOL, *arguments)

    def test_output_that_cannot_be_written_is_a_failure(self):
        self.assert_fails(125, "cannot write", "sh", "-c", '"$0" --help >/dev/full', TOOL)


class Running(CommandCase):
    def test_the_program_and_its_children_get_slabmts_malloc(self):
        self.assertIn("libc.so", output(PROBE))
        self.assert_on_slabmt(TOOL, "run", "--", PROBE)
        self.assert_on_slabmt(TOOL, "run", self.script(f"#!/bin/sh\n'{PROBE}'\nexit"))

    def test_arguments_and_input_reach_the_program_unchanged(self):
        arguments = ["printf", "[%s]", "--stats", "", "a b", "--"]
        self.assertEqual(output(TOOL, "run", *arguments), "[--stats][][a b][--]")
        self.assertEqual(output(TOOL, "run", "cat", input="text"), "text")

    def test_the_exit_status_and_a_fatal_signal_are_the_programs(self):
        self.assertEqual(attempt(TOOL, "run", "sh", "-c", "exit 42").returncode, 42)
        self.assertEqual(attempt(TOOL, "run", "sh", "-c", "kill $$").returncode, -signal.SIGTERM)

    def test_a_signal_to_the_command_reaches_the_programs_handler(self):
        command = [TOOL, "run", "sh", "-c", "trap 'exit 7' USR1; echo ready; read line"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment(), **pipes) as process:
            process.stdout.readline()
            process.send_signal(signal.SIGUSR1)
            process.stdin.close()
            self.assertEqual(process.wait(30), 7)

    def test_a_program_that_cannot_start_gives_the_shells_statuses(self):
        self.assert_fails(127, "cannot run no-such-program", TOOL, "run", "no-such-program")
        self.assert_fails(126, "Permission denied", TOOL, "run", self.folder)


class Settings(CommandCase):
    def test_options_follow_and_so_override_the_variable(self):
        options = ["--debug", "--option", "decay=2s"]
        for earlier in ("decay=5s", ' "decay=5s"\r', "'decay=5s'"):
            merged = seen("SLABMT_OPTIONS", *options, SLABMT_OPTIONS=earlier)
            self.assertEqual(merged, "decay=5s,debug=on,decay=2s")

    def test_slabmt_goes_before_other_preloads_once(self):
        preload = seen("LD_PRELOAD", LD_PRELOAD="libm.so.6")
        self.assertRegex(preload, r"\A[^:]*libslabmt-malloc[^:]*:libm\.so\.6\Z")
        self.assertEqual(seen("LD_PRELOAD", LD_PRELOAD=preload), preload)

    def test_stats_prints_a_table_at_exit(self):
        self.assertIn("live", attempt(TOOL, "run", "--stats", PROBE).stderr.lower())

    def test_debug_catches_an_overflow_that_the_default_lets_pass(self):
        self.assert_on_slabmt(TOOL, "run", PROBE, "overflow")
        result = attempt(TOOL, "run", "--debug", PROBE, "overflow")
        self.assertEqual(result.returncode, -signal.SIGABRT)
        self.assertIn("slabmt: ", result.stderr)

    def test_the_profile_lands_where_the_command_was_run(self):
        (self.folder / "elsewhere").mkdir()
        program = ["env", "--chdir=elsewhere", PROBE]
        self.assert_on_slabmt(TOOL, "run", "--profile", "heap.prof", *program, cwd=self.folder)
        self.assertTrue((self.folder / "heap.prof").read_text().startswith("heap profile:"))

    def test_a_value_may_hold_commas_spaces_and_equals_signs(self):
        report = self.folder / "it's a,b=c.json"
        self.assert_on_slabmt(TOOL, "run", f"--option=stats_file={report}", PROBE)
        self.assertIn("process", json.loads(report.read_text()))

    def test_an_unknown_key_is_reported_once_and_the_program_runs(self):
        result = attempt(TOOL, "run", "--option", "colour=red", PROBE)
        self.assertEqual(result.returncode, 0)
        self.assertRegex(result.stderr, r"\Aslabmt: .*colour.*\n\Z")


class Obstacles(CommandCase):
    def assert_warns(self, message, program, **options):
        result = attempt(TOOL, "run", program, **options)
        self.assertIn(message, result.stderr)
        self.assertEqual(result.returncode, 0)
        self.assertNotIn("libslabmt", result.stdout)

    def probe_owned_by(self, user, group, mode):
        no_new_privileges = "NoNewPrivs:\t1" in Path("/proc/self/status").read_text()
        if os.getuid() != 0 or no_new_privileges or os.statvfs(self.folder).f_flag & os.ST_NOSUID:
            self.skipTest("needs root, and a place where the setuid bit counts")
        probe = shutil.copy(PROBE, self.folder)
        os.chown(probe, user, group)
        os.chmod(probe, mode)
        return probe

    def test_a_static_program_runs_with_a_warning(self):
        self.assert_warns(f"{STATIC_PROBE} is statically linked", STATIC_PROBE)
        path = {"PATH": f"{self.folder}:{STATIC_PROBE.parent}"}
        self.assert_warns(f"{STATIC_PROBE} is statically linked", STATIC_PROBE.name, env=path)

    def test_a_script_is_judged_by_its_interpreter(self):
        (self.folder / "static").symlink_to(STATIC_PROBE)
        self.assert_warns("static is statically linked", self.script(f"#! {self.folder}/static\n"))

    def test_a_setuid_program_runs_with_a_warning(self):
        self.assert_warns("is setuid", self.probe_owned_by(NOBODY, -1, 0o4755))

    def test_a_setgid_program_runs_with_a_warning(self):
        self.assert_warns("is setgid", self.probe_owned_by(-1, NOBODY, 0o2755))

    def test_a_setuid_program_is_preloaded_for_its_owner(self):
        self.assert_on_slabmt(TOOL, "run", self.probe_owned_by(-1, -1, 0o4755))


class FindingTheLibrary(CommandCase):
    def copy_of_tool(self, folder, with_library=True):
        tool = self.folder / folder / "tool"
        tool.mkdir(parents=True)
        for library in BUILD.glob(f"src/{MALLOC_LIBRARY.name}.?") if with_library else ():
            shutil.copy(library, tool.parent)
        return shutil.copy(TOOL, tool)

    def test_it_is_found_through_a_link_on_the_path(self):
        (self.folder / "slabmt").symlink_to(TOOL)
        self.assert_on_slabmt("slabmt", "run", PROBE, env={"PATH": self.folder})

    def test_its_directory_may_have_a_space_in_its_name(self):
        self.assert_on_slabmt(self.copy_of_tool("my projects"), "run", PROBE)

    def test_a_directory_that_the_loader_cannot_take_is_refused(self):
        self.assert_fails(125, "cannot preload from", self.copy_of_tool("a:b"), "run", PROBE)

    def test_its_absence_is_reported(self):
        tool = self.copy_of_tool("alone", with_library=False)
        self.assert_fails(125, "cannot find libslabmt-malloc.so", tool, "run", PROBE)


if __name__ == "__main__":
    unittest.main(verbosity=2)
