"""SLABMT_OPTIONS, and the same keys by call."""

import errno
import os
import re
import shutil
import unittest

from commands import SOURCE
from subject import STATIC_SUBJECT, SubjectCase

NOBODY = 65534

# From a key and the value as it reads back, to the ways to write it.
SPELLINGS = {
    ("hard_limit", "512M"): "512M|512m|512MB|512Mi|512MiB|512 mib|0.5G|.5g|524288K|536870912",
    ("hard_limit", "3G"): "3G|3gb|3Gi|3GiB|3072M|3221225472b|3221225472 bytes|3221225472 Byte",
    ("soft_limit", "1536G"): "1.5T|1.5tb|1.5Ti|1.50 TiB",
    ("soft_limit", "off"): "off|OFF|no|false|0|0M",
    ("soft_limit", "auto"): "auto|Auto",
    ("profile_rate", "4K"): "4k|4KB|4ki|4KiB|4096|004096",
    ("thread_cache", "0"): "0|off|0K",
    ("decay", "500ms"): "500ms|500MS|500 msec|500milliseconds|500 millisecond|0.5s",
    ("decay", "90s"): "90s|90sec|90 secs|90second|90 Seconds|1.5m|1.5min",
    ("decay", "2h"): "2h|2hr|2 hour|2hours|120mins|120 minute|120minutes",
    ("decay", "0ms"): "0|0s",
    ("decay", "off"): "off|no|False",
    ("report_interval", "1d"): "1d|1 day|1days|24h",
    ("huge_pages", "off"): "off|Off|false|NO|0",
    ("background_thread", "on"): "on|ON|True|yes|1",
}
BAD_VALUES = {
    "hard_limit": "|lots|-1|1.5|1e9|0x10|1..5G|M|5X|5 M B|5s|auto|on|99999999999999999999|9999999T",
    "decay": "|500|5M B|5G|0.1ms|-1s|auto|1s1",
    "huge_pages": "|2|maybe|o n",
    "profile_rate": "0|off|auto",
}


class Environment(SubjectCase):
    def test_every_spelling_of_a_value(self):
        for (key, meant), spellings in SPELLINGS.items():
            for spelling in spellings.split("|"):
                with self.subTest(key=key, spelling=spelling):
                    self.assertEqual(self.quietly(f"{key}={spelling}", "get", key), meant + "\n")
                    by_call = self.quietly("", "set", key, spelling, "get", key)
                    self.assertEqual(by_call, meant + "\n")

    def test_every_spelling_of_a_list(self):
        for text in (
            "decay=5s,hard_limit=1G", "DECAY=5S,Hard-Limit=1g", " decay = 5s ,\thard_limit= 1G ",
            "decay=5s,hard_limit=1G,", ",,decay=5s,,hard_limit=1G", "decay=5s,hard_limit=1G\r",
            '"decay=5s,hard_limit=1G"', "'decay=5s,hard_limit=1G'\r",
            "decay='5s',hard_limit=\"1G\"",
            '"decay=5s","hard_limit=1G"', "decay=5s\r\nhard_limit=1G\r\n",
            "\ufeffdecay=5\u00a0s,hard_limit=1G", "decay=1h,hard_limit=1G,decay=5s",
            "decay=5s\rhard_limit=1G",
        ):
            with self.subTest(text=text):
                values = self.quietly(text, "get", "decay", "get", "hard_limit")
                self.assertEqual(values, "5s\n1G\n")

    def test_a_switch_named_alone_is_on(self):
        self.assertEqual(self.quietly("huge_pages=off,huge_pages", "get", "huge_pages"), "on\n")

    def test_a_path_keeps_its_case_and_quotes_protect_its_commas(self):
        self.quietly("stats_file='A, b=c.json', profile_file=it's Here")
        self.assertEqual(self.files(), ["A, b=c.json", "it's Here"])

    def test_off_is_no_file_name(self):
        self.quietly("stats_file=off,profile_file=p,profile_file=OFF")
        self.assertEqual(self.files(), [])

    def test_a_bad_value_gets_one_line_and_leaves_the_default(self):
        for key, values in BAD_VALUES.items():
            default = self.quietly("", "get", key)
            for value in values.split("|"):
                with self.subTest(key=key, value=value):
                    result = self.run_subject(f"{key}={value},soft_limit=1G", "get", key,
                                              "get", "soft_limit")
                    self.assertEqual(result.stdout, default + "1G\n")
                    self.assertRegex(result.stderr, r"\Aslabmt: SLABMT_OPTIONS: bad value "
                                     rf'"{re.escape(value)}" for {key}; it takes .+\n\Z')
                    self.assertEqual(self.quietly("", "set", key, value, "get", key),
                                     f"{errno.EINVAL}\n{default}")

    def test_an_unknown_key_gets_one_line_with_all_the_keys(self):
        keys = re.findall(r"^(\w+)=", self.quietly("", "help"), re.M)
        result = self.run_subject("dec\x1bay=2s,decay=3s", "get", "decay")
        self.assertEqual(result.stdout, "3s\n")
        self.assertEqual(result.stderr, 'slabmt: SLABMT_OPTIONS: unknown key "dec\\x1bay"; '
                         f"the keys are {', '.join(keys)}\n")

    def test_a_path_that_is_too_long_is_refused(self):
        result = self.run_subject("stats_file=" + "a/" * 512, "get", "stats_file")
        self.assertEqual(result.stdout, "\n")
        self.assertRegex(result.stderr, r"\A.* for stats_file; it takes a path under 1024 .*\n\Z")

    def test_a_setuid_program_ignores_the_variable(self):
        if os.geteuid() != 0 or os.statvfs(self.folder).f_flag & os.ST_NOSUID:
            self.skipTest("cannot make a setuid program")
        program = shutil.copy(STATIC_SUBJECT, self.folder / "setuid")
        self.assertEqual(self.quietly("decay=5s", "get", "decay", program=program), "5s\n")
        os.chown(program, NOBODY, NOBODY)
        os.chmod(program, 0o4755)
        self.assertEqual(self.quietly("decay=5s,bad", "get", "decay", program=program), "1s\n")


class Calls(SubjectCase):
    def test_mistakes_are_told_apart(self):
        text = self.quietly("", "set", "nothing", "1", "get", "nothing", "set", "debug", "on")
        self.assertEqual(text.split(), [str(errno.ENOENT), str(errno.ENOENT), str(errno.EPERM)])

    def test_the_help_gives_the_true_defaults(self):
        defaults = dict(re.findall(r"^(\w+)=(.*)", self.quietly("", "help"), re.M))
        steps = [word for key in defaults for word in ("get", key)]
        self.assertIn("decay", defaults)
        self.assertEqual(self.quietly("", *steps).splitlines(), list(defaults.values()))

    def test_the_manual_has_the_helps_table(self):
        entries = re.findall(r"^(\w+)=(.*)\n +(.*)\n", self.quietly("", "help"), re.M)
        manual = (SOURCE / "docs/settings.md").read_text()
        table = manual.split("## Keys")[1].split("\n## ")[0]
        self.assertEqual(
            [line for line in table.splitlines() if line.startswith("| `")],
            [f"| `{key}` | {f'`{value}`' if value else 'none'} | {meaning} |"
             for key, value, meaning in entries])


if __name__ == "__main__":
    unittest.main()
