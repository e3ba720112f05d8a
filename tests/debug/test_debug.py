"""Debug mode: each mistake's signal and message, and no change to correct programs."""

import re
import signal
import sys
import unittest

from commands import MALLOC_LIBRARY, attempt, needs, output
from guarded import ARENAS, CORRECT, OWNERS, POISONED, THREADED, GuardedCase, pairs

FRAME = r"slabmt:     #\d (\S+)\+(0x[0-9a-f]+).*\n"


def described(owner):
    kind = "arena" if owner in ["malloc", *ARENAS] else "cache"
    return f'{kind} "{"default" if owner == "malloc" else owner}"'


def functions_after(heading, report):
    """What addr2line makes of the program's frames in the trace that follows `heading`."""
    trace = re.search(f"{heading}\n((?:{FRAME})+)", report).group(1)
    frames = [frame for frame in re.findall(FRAME, trace) if frame[0].endswith("/mistakes")]
    return output("addr2line", "-fe", frames[0][0], *(at for _, at in frames)).split("\n")[::2]


class Traces:
    @needs("addr2line")
    def test_a_report_leads_to_the_allocation_the_free_and_the_mistake(self):
        def check(result, _owner):
            for heading, callers in [("allocated at:", ["take_from", "birthplace"]),
                                     ("freed at:", ["give_to", "graveyard"]),
                                     ("noticed at:", ["give_to", "double_free"])]:
                self.assertEqual(functions_after(heading, result.stderr)[:2], callers)

        self.check_each("mistakes", pairs("double_free", OWNERS), check)


class StaticProgram(Traces, GuardedCase):
    flags = ["-static", "-Wl,--eh-frame-hdr"]
    options = "debug=on"


class Mistakes(Traces, GuardedCase):
    options = "debug=on"

    def assert_aborts(self, cases, message, *details):
        def check(result, owner):
            self.assertEqual(result.returncode, -signal.SIGABRT, result.stderr)
            self.assertEqual(result.stderr.split("\n")[0] + "\n",
                             f"slabmt: {message}: {result.stdout}")
            for detail in details:
                self.assertIn(detail.format(owner=described(owner)), result.stderr)

        self.check_each("mistakes", cases, check)

    def test_a_double_free_names_the_owner(self):
        self.assert_aborts(pairs("double_free", OWNERS), "double free", "of 64 bytes in {owner}\n")

    def test_a_double_free_is_found_whatever_the_block_holds(self):
        self.assert_aborts(pairs("double_free_after_a_write", OWNERS), "double free")

    def test_quarantine_keeps_a_freed_block_from_reuse(self):
        cases = pairs("double_free_after_more_allocation", ["malloc", *ARENAS, "cache"])
        self.assert_aborts(cases, "double free")

    def test_first_lines_are_those_of_the_default_mode(self):
        for options in ["debug=on", "debug=off"]:
            self.options = options
            self.assert_aborts(pairs("realloc_after_free", ARENAS), "realloc of a freed block")
            self.assert_aborts(pairs("free_interior", OWNERS), "free of an interior pointer")
            self.assert_aborts(pairs("free_foreign", OWNERS), "free of a foreign pointer")
            self.assert_aborts(pairs("free_to_another_arena", OWNERS), "free to the wrong arena")
            self.assert_aborts(pairs("free_to_another_cache", ["malloc", "arena", "constructed"]),
                               "free to the wrong cache")

    def test_red_zones_catch_one_byte_on_either_side(self):
        self.assert_aborts(pairs("overflow", OWNERS), "write past the end of a block",
                           "at offset 64\n", "{owner}")
        self.assert_aborts(pairs("underflow", OWNERS), "write before the start of a block",
                           "at offset -1\n")

    def test_the_red_zone_follows_a_block_that_grows(self):
        self.assert_aborts(pairs("overflow_of_odd_sizes", ARENAS), "write past the end of a block",
                           "at offset 50003\n")

    def test_blocks_that_are_never_freed_are_checked_at_exit(self):
        self.assert_aborts([("overflow_and_keep", "malloc")], "write past the end of a block")

    def test_a_write_to_a_freed_block_is_found(self):
        cases = [*pairs("write_after_free", POISONED), *pairs("write_after_realloc", ARENAS),
                 ("write_after_destroy", "arena"), ("write_after_free_and_go_on", "malloc")]
        self.assert_aborts(cases, "write to a freed block", "at offset 5\n", "{owner}", "freed at")

    def test_a_write_to_a_freed_item_of_a_pool_is_found(self):
        self.assert_aborts([("write_to_a_freed_item", "malloc")], "write to a freed block")

    def test_new_blocks_hold_junk_and_freed_ones_poison(self):
        self.assertEqual(self.start("mistakes", "show_patterns", "malloc").stdout, "ab df\n")

    def test_a_second_thread_inside_an_unlocked_owner_is_caught(self):
        def check(result, owner):
            self.assertEqual(result.returncode, -signal.SIGABRT)
            self.assertEqual(result.stderr.split("\n")[0],
                             f"slabmt: two threads inside the SLABMT_LOCK_NONE {described(owner)}")

        cases = [("two_threads", owner, "unlocked") for owner in [*ARENAS, "cache"]]
        self.check_each("mistakes", cases, check)

    @needs("addr2line")
    def test_leaks_are_listed_at_exit_by_owner_and_place(self):
        def check(result, owner):
            self.assertEqual(result.returncode, 0)
            self.assertEqual(result.stderr.split("\n")[:2], [
                "slabmt: leaks at exit: 192 bytes in 3 blocks",
                f"slabmt:   192 bytes in 3 blocks of {described(owner)}, allocated at:"])
            self.assertIn("birthplace", functions_after("allocated at:", result.stderr))

        self.check_each("mistakes", pairs("leak", OWNERS), check)


class CorrectPrograms(GuardedCase):
    options = "debug=on"

    def test_they_run_with_no_report(self):
        self.assert_quiet([*CORRECT, *THREADED, *pairs("fork_among_threads", ["malloc", "cache"])])

    def test_threads_may_take_turns_in_an_unlocked_owner(self):
        self.assert_quiet([("take_turns", owner, "unlocked") for owner in [*ARENAS, "constructed"]])

    def test_shortage_and_trim_empty_the_quarantine(self):
        self.assert_quiet([("churn_under_a_hard_limit", "malloc")])

    def test_growing_a_block_moves_a_linear_number_of_bytes(self):
        self.assert_quiet([("grow_in_small_steps", "malloc")])

    def test_objects_outlive_their_cache(self):
        for owner in ["cache", "constructed"]:
            result = self.start("correct", "free_after_destroy", owner)
            self.assertEqual(result.returncode, 0)
            self.assertRegex(result.stderr, r"\A.*destroyed with 1 live objects?;.*\n\Z")

    def with_and_without(self, *case):
        return [self.start("correct", *case, options=options).stdout
                for options in ["debug=on", "debug=off"]]

    def test_limits_capacities_and_callbacks_are_unchanged(self):
        for case in [("fill_up", "arena"), ("callbacks_and_counts", "malloc")]:
            debug, plain = self.with_and_without(*case)
            self.assertEqual(debug, plain)
            self.assertRegex(plain, r"^[1-9]")

    def test_the_callers_memory_holds_nearly_as_much(self):
        debug, plain = map(int, self.with_and_without("fill_up", "caller"))
        self.assertGreaterEqual(debug, plain * 7 / 8)

    def test_it_is_off_unless_asked_for(self):
        self.assertEqual(self.start("correct", "show_usable_size", "malloc").stdout, "1\n")
        self.assertEqual(self.start("correct", "show_usable_size", "malloc", options="").stdout,
                         "16\n")


PYTHON_JOB = """
import concurrent.futures, json, os, zlib
def work(n):
    return zlib.crc32(zlib.compress(json.dumps([str(i) * 40 for i in range(n)]).encode()))
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    results = pool.map(work, range(0, 4000, 200))
    if os.fork() == 0:
        os._exit(work(100) == 0)
    print(list(results), os.wait()[1])
"""


class ReplacedMalloc(GuardedCase):
    library = ["-lslabmt-malloc"]
    options = "debug=on"

    def test_the_buffers_of_libc_and_of_the_loader_are_no_leaks(self):
        self.assert_quiet([("fill_up", "arena"), ("pass_between_threads", "malloc")])

    def test_python_with_threads_and_fork_gives_the_same_result(self):
        env = {"LD_PRELOAD": MALLOC_LIBRARY, "SLABMT_OPTIONS": self.options,
               "PYTHONMALLOC": "malloc"}
        result = attempt(sys.executable, "-c", PYTHON_JOB, env=env)
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertEqual(result.stdout, output(sys.executable, "-c", PYTHON_JOB))
        self.assertRegex(result.stderr, r"\Aslabmt: leaks at exit")


if __name__ == "__main__":
    unittest.main()
