"""`meson setup` refuses what cannot work, and says why."""

import unittest

from commands import CC, SOURCE, ScratchCase, attempt

CROSS_FILE = """\
[binaries]
c = {compiler}

[host_machine]
system = '{system}'
cpu_family = '{cpu}'
cpu = '{cpu}'
endian = 'little'
"""


class Setup(ScratchCase):
    def assert_refused(self, reason, *options, env=None):
        result = attempt("meson", "setup", self.folder / "build", SOURCE, *options, env=env)
        self.assertNotEqual(result.returncode, 0)
        self.assertRegex(result.stdout, f"ERROR: .*{reason}")

    def cross_file(self, system, cpu):
        path = self.folder / "cross.ini"
        path.write_text(CROSS_FILE.format(compiler=CC, system=system, cpu=cpu))
        return f"--cross-file={path}"

    def test_another_kernel_is_refused(self):
        self.assert_refused("needs Linux.*freebsd", self.cross_file("freebsd", "x86_64"))

    def test_another_processor_is_refused(self):
        self.assert_refused("needs x86-64 or aarch64.*riscv64", self.cross_file("linux", "riscv64"))

    def test_a_missing_concurrency_kit_is_named_with_its_package(self):
        hidden = {"PKG_CONFIG_LIBDIR": self.folder, "PKG_CONFIG_PATH": ""}
        self.assert_refused("Concurrency Kit.*libck-dev", env=hidden)


if __name__ == "__main__":
    unittest.main(verbosity=2)
