"""What the ways of consuming slabmt share: a repository to start from, and the programs' checks."""

import json
import shutil
from pathlib import Path

from commands import GIT_ENV, SOURCE, VERSION, dynamic_entries, output

PROJECT = Path(__file__).with_name("project")


def make_repository(folder):
    """Commits a copy of the source tree as it is now, edits included, and returns its path."""

    def is_generated(path):
        names = (".git", "__pycache__", ".mypy_cache")
        return path.name in names or path == SOURCE / "build" or (path / "meson-private").exists()

    def generated(parent, names):
        return [name for name in names if is_generated(Path(parent, name))]

    repository = shutil.copytree(SOURCE, folder / "repository", symlinks=True, ignore=generated)
    for command in (["init", "--initial-branch=main"], ["add", "."], ["commit", "-m", "Snapshot"]):
        output("git", *command, cwd=repository, env=GIT_ENV)
    return repository


class ProgramChecks:
    """For a TestCase whose `program(source)` returns that file of project/, built."""

    run_env = {}

    def assert_prints_version(self, source):
        self.assertEqual(output(self.program(source), env=self.run_env), f"{VERSION}\n")

    def test_the_prefixed_api_replaces_nothing(self):
        self.assert_prints_version("prefixed.c")

    def test_malloc_is_replaced(self):
        self.assert_prints_version("replaced.c")

    def test_new_is_replaced(self):
        self.assert_prints_version("containers.cpp")

    def test_a_program_that_never_names_malloc_keeps_the_replacement(self):
        program = self.program("unaware.c")
        report = program.with_suffix(".json")
        output(program, env=self.run_env | {"SLABMT_OPTIONS": f'stats_file="{report}"'})
        self.assertTrue(report.exists(), "the link dropped slabmt")
        self.assertGreaterEqual(json.loads(report.read_text())["process"]["live_blocks"], 100)
        self.assertNotIn("libstdc++.so.6", dynamic_entries(program, "NEEDED"))
