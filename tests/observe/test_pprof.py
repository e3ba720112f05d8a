"""Real pprof reads the profiles. The subject is optimised, and has no frame pointers."""

import unittest

from commands import needs, output
from subject import STATIC_SUBJECT, SUBJECT, SubjectCase

LEAKED = 20000 * 40000
CHURNED = 20000 * 20 * 5000


@needs("google-pprof")
class Dynamic(SubjectCase):
    program = SUBJECT

    def profile(self, options, *steps):
        self.quietly("profile_file=heap," + options, *steps, program=self.program)

    def ranking(self, *flags):
        """From each function, first to last, to its own bytes and those under it."""
        text = output("google-pprof", "--text", "--show_bytes", *flags, self.program,
                      self.folder / "heap")
        rows = [line.split() for line in text.splitlines()[1:]]
        return {row[5].split(".")[0]: (int(row[0]), int(row[3])) for row in rows}

    def test_a_planted_leak_ranks_first_and_is_within_a_tenth_of_its_size(self):
        # Six deviations at the default rate would be 15%.
        self.profile("profile_rate=128K", "leak")
        live = self.ranking()
        self.assertEqual(next(iter(live)), "planted_leak")
        self.assertAlmostEqual(live["planted_leak"][0] / LEAKED, 1, delta=0.1)
        self.assertNotIn("busy_but_tidy", live)
        self.assertEqual(live["serve"], (0, live["planted_leak"][0]))

    def test_the_cumulative_profile_shows_what_was_freed(self):
        self.profile("", "leak")
        ever = self.ranking("--alloc_space")
        self.assertEqual(list(ever)[:2], ["busy_but_tidy", "planted_leak"])
        self.assertAlmostEqual(ever["busy_but_tidy"][0] / CHURNED, 1, delta=0.1)

    def test_each_entry_point_is_charged_to_its_caller(self):
        self.profile("profile_rate=1", "each-entry-point")
        self.assertEqual(self.ranking()["each_entry_point"], (107000, 107000))


class Static(Dynamic):
    program = STATIC_SUBJECT


if __name__ == "__main__":
    unittest.main()
