"""The table, JSON and Prometheus text, read by the tools that people use."""

import json
import re
import unittest

from commands import SOURCE, attempt, needs
from subject import SUBJECT, SubjectCase

PARTS = [f"{part}_bytes" for part in "live cached free overhead retained returned".split()]
NAMES = [
    b"twin", b"twin", b"", b'say "hi"', b"back\\slash\\", b"two\nlines\r\t\x1b[2J\x7f", b"%s%zu",
    "gr\u00f6\u00dfe \u2603 \U0001f600 \u009b".encode(), b'"} 1\nforged{a="',
    b"\xff\xfe", b"\xc0\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"x" * 62 + b"\xc3\xa9",
]
STEPS = [word for name in NAMES for word in ("name", name)]
# A name is cut to 63 bytes, and each byte that is not UTF-8 is replaced.
SHOWN = [name[:63].decode(errors="replace") for name in NAMES]


def total(rows, field):
    return sum(row[field] for row in rows)


class Json(SubjectCase):
    def test_names_survive_and_twins_differ_by_id(self):
        caches = json.loads(self.quietly("", *STEPS, "stats", "json"))["caches"]
        self.assertCountEqual([cache["name"] for cache in caches], SHOWN)
        self.assertEqual(len({cache["id"] for cache in caches}), len(NAMES))
        self.assertEqual({cache["live_bytes"] for cache in caches}, {300})

    def test_everything_adds_up(self):
        report = json.loads(self.quietly("", *STEPS, "large-block", "8", "stats", "json"))
        process, arenas, caches = report["process"], report["arenas"], report["caches"]
        classes = [row for arena in arenas for row in arena["classes"]]
        for row in [process, *arenas, *caches, *classes]:
            self.assertEqual(sum(row[part] for part in PARTS), row["mapped_bytes"])
            self.assertLessEqual(row["resident_bytes"], row["mapped_bytes"])
        from_os = [arena for arena in arenas if not arena["callers_memory"]] + caches
        for field in ("live_bytes", "cached_bytes", "free_bytes", "live_blocks", "partial_slabs"):
            self.assertEqual(total(from_os, field), process[field])
        self.assertEqual(total(arenas, "live_bytes"), total(classes, "live_bytes") + (8 << 20))
        self.assertGreaterEqual(arenas[0]["resident_bytes"], 8 << 20)

    def test_the_cpu_path_is_the_lock_without_rseq(self):
        steps = ("GLIBC_TUNABLES=glibc.pthread.rseq=0", SUBJECT, "stats", "json")
        report = json.loads(self.quietly("", *steps, program="env"))
        self.assertEqual(report["process"]["cpu_path"], "lock")

    def test_ten_thousand_caches_in_a_thousand_threads_are_exact(self):
        caches = json.loads(self.quietly("", "crowd", "stats", "json"))["caches"]
        self.assertEqual((len(caches), {cache["live_blocks"] for cache in caches}), (10000, {1}))
        self.assertTrue(all(cache["resident_bytes"] for cache in caches))


class Prometheus(SubjectCase):
    def setUp(self):
        super().setUp()
        self.text = self.quietly("", *STEPS, "stats", "prometheus")
        self.series = [line for line in self.text.split("\n")[:-1] if not line.startswith("#")]

    @needs("promtool")
    def test_promtool_has_no_complaint(self):
        result = attempt("promtool", "check", "metrics", input=self.text)
        self.assertEqual((result.returncode, result.stdout + result.stderr), (0, ""))

    def test_no_series_repeats_and_no_name_forges_one(self):
        identities = [line.rsplit(" ", 1)[0] for line in self.series]
        self.assertEqual(len(identities), len(set(identities)))
        self.assertTrue(all(line.startswith("slabmt_") for line in self.series))

    def test_names_and_labels_are_those_in_the_manual(self):
        manual = (SOURCE / "docs/observing.md").read_text()
        fields = re.findall(r"^\| `(\w+)` \| (gauge|counter)(, process only)? \|", manual, re.M)
        expected = {"slabmt_process_info"} | {
            f"slabmt_{scope}_{name}{'_total' if kind == 'counter' else ''}"
            for name, kind, process_only in fields
            for scope in (["process"] if process_only else ["process", "arena", "class", "cache"])
        }
        self.assertEqual({re.match(r"\w+", line)[0] for line in self.series}, expected)
        for pattern in (
            r'slabmt_cache_live_bytes\{cache="twin",cache_id="\d+",block_size="100"\} 300',
            r'slabmt_arena_live_bytes\{arena="twin",arena_id="\d+",memory="caller"\} 64',
            r'slabmt_class_live_blocks\{arena="twin",arena_id="\d+",block_size="64"\} 1',
        ):
            self.assertRegex(self.text, pattern)


class Table(SubjectCase):
    def test_the_largest_holder_comes_first(self):
        text = self.quietly("", *STEPS, "large-block", "64", "stats", "table")
        self.assertRegex(text, r"\n  live +64\.0M  ")
        self.assertRegex(text,
                         r' blocks\n +64\.\dM .*arena "default" #0\n +64\.0M .*large blocks\n')

    def test_names_cannot_drive_the_terminal(self):
        text = self.quietly("", *STEPS, "stats", "table")
        self.assertTrue(text.replace("\n", "").isprintable())
        self.assertIn(r'cache "two\nlines\x0d\x09\x1b[2J\x7f" #', text)
        self.assertIn(r'cache "\xff\xfe" #', text)


if __name__ == "__main__":
    unittest.main()
