"""slabmt from a release archive: built with a C compiler alone, installed, found by pkg-config."""

import shlex
import shutil
import unittest

from commands import CC, CXX, GIT_ENV, VERSION, attempt, dynamic_entries, needs, output, scratch
from consumer import PROJECT, ProgramChecks, make_repository

FOLDER = scratch(unittest.addModuleCleanup)
PREFIX = FOLDER / "prefix"
LIBDIR = PREFIX / "lib/multiarch"


@needs("git")
def setUpModule():
    repository = make_repository(FOLDER)
    output("meson", "setup", FOLDER / "dist", repository, "-Dtests=disabled")
    output("meson", "dist", "-C", FOLDER / "dist", "--no-tests", "--formats=gztar", env=GIT_ENV)
    output("tar", "-xf", FOLDER / f"dist/meson-dist/slabmt-{VERSION}.tar.gz", cwd=FOLDER)

    source, build = FOLDER / f"slabmt-{VERSION}", FOLDER / "build"
    places = [f"--prefix={PREFIX}", f"--libdir={LIBDIR}"]
    output("meson", "setup", build, source, *places, env={"CXX": "false"})
    output("meson", "install", "-C", build)
    for tree in (repository, source, build):
        shutil.rmtree(tree)


def build_with_pkg_config(source, static):
    package = "slabmt" if source == "prefixed.c" else "slabmt-malloc"
    query = ["pkg-config", "--cflags", "--libs", package] + ["--static"] * static
    flags = shlex.split(output(*query, env={"PKG_CONFIG_PATH": LIBDIR / "pkgconfig"}))
    compiler = CC if source.endswith(".c") else CXX + ["-std=c++17"]
    linking = "-static" if static else "-Wl,--as-needed"
    strict = ["-Wall", "-Wextra", "-Werror", "-Wl,--fatal-warnings"]
    program = FOLDER / f"{source.partition('.')[0]}-{'static' if static else 'shared'}"
    output(*compiler, *strict, linking, PROJECT / source, *flags, "-o", program)
    return program


class Shared(ProgramChecks, unittest.TestCase):
    run_env = {"LD_LIBRARY_PATH": LIBDIR}

    def program(self, source):
        program = build_with_pkg_config(source, static=False)
        self.assertRegex(" ".join(dynamic_entries(program, "NEEDED")), r"libslabmt\S*\.so\.\d")
        return program


class Static(ProgramChecks, unittest.TestCase):
    def program(self, source):
        program = build_with_pkg_config(source, static=True)
        self.assertEqual(dynamic_entries(program, "NEEDED"), [])
        return program


class Installation(unittest.TestCase):
    def test_the_command_finds_its_library_even_after_a_move(self):
        for prefix in (PREFIX, shutil.copytree(PREFIX, FOLDER / "moved", symlinks=True)):
            maps = output(prefix / "bin/slabmt", "run", "cat", "/proc/self/maps")
            self.assertIn(f"{prefix}/lib/multiarch/libslabmt-malloc.so", maps)
            self.assertIn("decay", output(prefix / "bin/slabmt", "options"))

    @needs("groff")
    def test_the_man_pages_render_without_a_warning(self):
        for page in ("man1/slabmt.1", "man3/slabmt.3"):
            result = attempt("groff", "-t", "-man", "-Tutf8", "-ww", PREFIX / "share/man" / page)
            self.assertEqual((result.returncode, result.stderr), (0, ""))

    def test_the_man_page_covers_every_function(self):
        page = (PREFIX / "share/man/man3/slabmt.3").read_text()
        listing = output("nm", "--dynamic", "--defined-only", LIBDIR / "libslabmt.so")
        names = [line.split()[-1].partition("@")[0] for line in listing.splitlines()]
        self.assertEqual([name for name in names if f"{name}(" not in page], [])


if __name__ == "__main__":
    unittest.main(verbosity=2)
