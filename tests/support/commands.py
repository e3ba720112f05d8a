"""For the tests that run commands: where the build is, and how to run them. Run by meson test."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

BUILD = Path(os.environ["SLABMT_BUILD"])
SOURCE = Path(os.environ["SLABMT_SOURCE"])
VERSION = os.environ["SLABMT_VERSION"]
CC = shlex.split(os.environ["CC"])
CXX = shlex.split(os.environ["CXX"])

TOOL = BUILD / "src/tool/slabmt"
MALLOC_LIBRARY = BUILD / "src/libslabmt-malloc.so"

# Makes git independent of the user's configuration and of the clock.
GIT_ENV = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"} | {
    f"GIT_{role}_{field}": value
    for role in ("AUTHOR", "COMMITTER")
    for field, value in (("NAME", "Test"), ("EMAIL", "test@localhost"), ("DATE", "@0 +0000"))
}


def environment(extra=None):
    """Ours plus `extra`, without whatever would choose an allocator or a repository."""
    dropped = ("LD_PRELOAD", "LD_LIBRARY_PATH", "SLABMT_OPTIONS", "GIT_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {"LC_ALL": "C"} | {name: str(value) for name, value in (extra or {}).items()}


def attempt(*command, env=None, **options):
    """Runs a command that may fail."""
    return subprocess.run(
        command, env=environment(env), capture_output=True, text=True, timeout=300, **options
    )


def output(*command, **options):
    """Runs a command that must succeed, and returns its standard output."""
    result = attempt(*command, **options)
    if result.returncode != 0:
        raise AssertionError(
            f"{shlex.join(map(str, command))}: status {result.returncode}\n"
            f"{result.stdout[-4000:]}{result.stderr[-4000:]}"
        )
    return result.stdout


def dynamic_entries(path, tag):
    """The values of an ELF file's dynamic entries of one kind, such as NEEDED."""
    return re.findall(rf"\({tag}\).*\[(.*)\]", output("readelf", "--dynamic", path))


def scratch(add_cleanup):
    """A new directory, removed by the cleanup that is registered."""
    folder = Path(tempfile.mkdtemp(prefix="slabmt-")).resolve()
    add_cleanup(shutil.rmtree, folder)
    return folder


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return unittest.skipIf(missing, f"not installed: {' '.join(missing)}")


class ScratchCase(unittest.TestCase):
    """Gives each test a directory of its own."""

    def setUp(self):
        self.folder = scratch(self.addCleanup)
