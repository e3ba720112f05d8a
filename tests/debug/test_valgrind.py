"""Programs run under valgrind. Each run costs half a second, so the cases are few."""

import unittest

from commands import needs
from guarded import GuardedCase, pairs

MEMCHECK = ["valgrind", "-q", "--error-exitcode=9", "--leak-check=full", "--read-inline-info=no"]


@needs("valgrind")
class Memcheck(GuardedCase):
    flags = ["-gdwarf-4"]
    launcher = MEMCHECK

    def test_use_after_free_is_reported(self):
        self.assert_reported([("read_after_free", "arena")], "Invalid read of size 1",
                             "5 bytes inside a block of size 64 free'd", "graveyard")

    def test_use_of_a_freed_item_of_a_pool_is_reported(self):
        self.assert_reported([("write_to_a_freed_item", "malloc")], "Invalid write of size 1")

    def test_overflow_is_reported(self):
        self.assert_reported([("overflow", "cache")], "0 bytes after a block of size 64 alloc'd")

    def test_leaks_are_reported(self):
        self.assert_reported([("leak", "arena")], "192 bytes in 3 blocks are definitely lost")

    def test_correct_programs_draw_no_report(self):
        self.assert_quiet([("sizes_and_alignments", "arena"), ("reuse_the_range", "malloc"),
                           ("callbacks_and_counts", "malloc"), ("use_a_pool", "malloc"),
                           ("hold_memory_at_exit", "constructed")])


class MemcheckWithReplacedMalloc(Memcheck):
    """Here slabmt cannot borrow memcheck's malloc, and describes its own blocks to it."""

    library = ["-lslabmt-malloc"]
    launcher = [*MEMCHECK, "--soname-synonyms=somalloc=nouserintercepts"]

    def test_memory_that_cannot_move_is_guarded(self):
        self.assert_reported(pairs("read_after_free", ["caller", "constructed"]), "Invalid read")
        self.assert_reported([("branch_on_uninitialised", "caller")], "uninitialised value")

    def test_other_tools_see_the_plain_allocator(self):
        self.launcher = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={self.folder}/out"]
        self.assertEqual(self.start("correct", "show_usable_size", "malloc").stdout, "16\n")


if __name__ == "__main__":
    unittest.main()
