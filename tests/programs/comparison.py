"""Runs a job on glibc and on slabmt, and compares the results."""

import json

from commands import MALLOC_LIBRARY, ScratchCase, attempt

MIB = 1 << 20


class Comparison(ScratchCase):
    def compare(self, job, processes=1, mapped=MIB):
        """`job(folder, env)` returns results. It gives `env` to the programs under test.

        The proof that slabmt served them is in the statistics that each writes at exit: at least
        `processes` must have drawn blocks from the depots, and one must have `mapped` bytes.
        Returns the statistics of that one.
        """
        reports, on_glibc, on_slabmt = (self.folder / name for name in ("reports", "a", "b"))
        for folder in (reports, on_glibc, on_slabmt):
            folder.mkdir()
        preload = {
            "LD_LIBRARY_PATH": MALLOC_LIBRARY.parent,  # LD_PRELOAD cannot hold a space
            "LD_PRELOAD": MALLOC_LIBRARY.name,
            "SLABMT_OPTIONS": f'stats_file="{reports}/%p.json"',
        }
        expected = job(on_glibc, {})
        self.assertTrue(expected)
        # Unlike assertEqual, this does not try to show the difference between megabytes.
        self.assertTrue(job(on_slabmt, preload) == expected, "the results differ")

        stats = [json.loads(path.read_text())["process"] for path in reports.glob("*.json")]
        served = [process for process in stats if process["refills"] > 0]
        self.assertGreaterEqual(len(served), processes, "too few processes ran on slabmt")
        largest = max(served, key=lambda process: process["mapped_bytes"])
        self.assertGreaterEqual(largest["mapped_bytes"], mapped)
        return largest

    def run_quietly(self, *command, **options):
        """Returns the output of a command that must succeed with nothing on stderr."""
        result = attempt(*command, **options)
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertEqual(result.stderr, "")
        return result.stdout
