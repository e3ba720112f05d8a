"""slabmt as a meson subproject, fetched by a git wrap into a parent that is built for debugging."""

import json
import re
import shutil
import unittest

from commands import GIT_ENV, needs, output, scratch
from consumer import PROJECT, ProgramChecks, make_repository

WRAP = """\
[wrap-git]
url = {url}
revision = main

[provide]
dependency_names = slabmt, slabmt-malloc
"""


@needs("git")
class Subproject(ProgramChecks, unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        folder = scratch(cls.addClassCleanup)
        parent = shutil.copytree(PROJECT, folder / "parent")
        (parent / "subprojects").mkdir()
        wrap = WRAP.format(url=make_repository(folder).as_uri())
        (parent / "subprojects/slabmt.wrap").write_text(wrap)
        cls.build = folder / "build"
        output("meson", "setup", "--force-fallback-for=slabmt", cls.build, parent, env=GIT_ENV)
        output("meson", "compile", "-C", cls.build)

    def program(self, source):
        return self.build / source.partition(".")[0]

    def test_the_library_is_optimised_and_the_parent_is_not(self):
        levels = {"library": set(), "parent": set()}
        for entry in json.loads((self.build / "compile_commands.json").read_text()):
            if not re.search(r"/src/(tool/|override/anchor)", entry["file"]):  # no allocator code
                owner = "library" if "subprojects/slabmt/" in entry["file"] else "parent"
                flags = [word for word in entry["command"].split() if word.startswith("-O")]
                levels[owner].add(flags[-1] if flags else "-O0")
        self.assertEqual(levels["parent"], {"-O0"})
        self.assertIn(levels["library"], ({"-O2"}, {"-O3"}))

    def test_the_parent_gets_none_of_our_tests(self):
        self.assertEqual(json.loads(output("meson", "introspect", "--tests", self.build)), [])


if __name__ == "__main__":
    unittest.main(verbosity=2)
