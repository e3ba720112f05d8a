"""Programs built with gcc's and clang's sanitizers, on a library that was built without."""

import unittest

from commands import needs
from guarded import ARENAS, CORRECT, POISONED, REACHABLE, THREADED, GuardedCase, pairs

# Naming the frames would take most of the time.
UNNAMED = ["env", "ASAN_OPTIONS=symbolize=0", "TSAN_OPTIONS=symbolize=0"]
REACHES_PROGRAM = r"( +#.*\n)* +#.*/libslabmt.*\n +#.*/mistakes\+"


class Address:
    flags = ["-fsanitize=address"]
    launcher = UNNAMED

    def test_use_after_free_is_reported_with_both_places(self):
        cases = [*pairs("read_after_free", ["malloc", "arena", "cache"]),
                 ("write_after_realloc", "arena"), ("write_after_destroy", "arena")]
        self.assert_reported(cases, "AddressSanitizer: heap-use-after-free",
                             f"freed by thread T0 here:\n{REACHES_PROGRAM}",
                             f"allocated by thread T0 here:\n{REACHES_PROGRAM}")

    def test_overflow_is_reported(self):
        cases = pairs("overflow", ["malloc", "arena", "cache", "constructed", "stable"])
        self.assert_reported(cases, "AddressSanitizer: heap-buffer-overflow")

    def test_memory_that_cannot_move_is_poisoned(self):
        cases = [*pairs("read_after_free", ["caller", "constructed"]), ("overflow", "caller"),
                 ("write_to_a_freed_item", "malloc")]
        self.assert_reported(cases, "AddressSanitizer: use-after-poison")

    def test_a_double_free_aborts_as_ever_and_shows_the_first(self):
        self.assert_reported([("double_free", "malloc")], r"\Aslabmt: double free",
                             REACHES_PROGRAM)

    def test_leaks_are_reported(self):
        self.assert_reported(pairs("leak", ["malloc", "arena", "cache"]),
                             r"Direct leak of 192 byte\(s\) in 3 object", REACHES_PROGRAM)

    def test_leaked_objects_are_reported_with_what_they_own(self):
        self.assert_reported([("leak", "stable")], r" 192 byte\(s\) leaked in 3 allocation")
        self.assert_reported([("leak", "constructed")], r" 222 byte\(s\) leaked in 6 allocation")

    def test_correct_programs_draw_no_report(self):
        self.assert_quiet(CORRECT + THREADED)

    def test_what_only_slabmt_blocks_point_to_is_no_leak(self):
        self.assert_quiet(REACHABLE)

    def test_debug_mode_can_be_added(self):
        self.options = "debug=on"
        self.assert_quiet(CORRECT)
        self.assert_reported([("double_free", "constructed")], 'in cache "constructed"')

    def test_the_setting_leaves_the_plain_allocator(self):
        result = self.start("correct", "show_usable_size", "malloc", options="sanitizer=off")
        self.assertEqual(result.stdout, "16\n")


class Thread:
    flags = ["-fsanitize=thread"]
    launcher = UNNAMED

    def test_passing_blocks_between_threads_draws_no_report(self):
        self.assert_quiet([*THREADED, *pairs("sizes_and_alignments", ARENAS)])

    def test_getting_a_block_that_another_thread_freed_draws_no_report(self):
        self.assert_quiet(pairs("reuse_across_threads", ["malloc", "caller", "constructed"]))

    def test_a_size_class_that_another_thread_made_draws_no_report(self):
        self.assert_quiet([("share_a_new_class", "malloc")])

    def test_a_race_on_a_block_is_still_reported(self):
        cases = pairs("race", [owner for owner in POISONED if owner != "caller"])
        self.assert_reported(cases, "ThreadSanitizer: data race")


@needs("gcc")
class GccAddress(Address, GuardedCase):
    compiler = ["gcc"]


@needs("clang")
class ClangAddress(Address, GuardedCase):
    compiler = ["clang"]


@needs("gcc")
class GccThread(Thread, GuardedCase):
    compiler = ["gcc"]


@needs("clang")
class ClangThread(Thread, GuardedCase):
    compiler = ["clang"]


if __name__ == "__main__":
    unittest.main()
