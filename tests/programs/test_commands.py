"""Programs that run to an end."""

import random
import sys
import unittest
from pathlib import Path

from commands import GIT_ENV, needs
from comparison import MIB, Comparison

SQL = """
PRAGMA cache_size = -65536;
PRAGMA threads = 2;
CREATE TABLE item(id INTEGER PRIMARY KEY, kind INTEGER, text TEXT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
    INSERT INTO item SELECT i, i * 7919 % 1009, printf('%.*c%d', i % 200, 'x', i) FROM n;
CREATE INDEX by_text ON item(text);
DELETE FROM item WHERE id % 3 = 0;
SELECT kind, count(*), length(group_concat(text)), max(text) FROM item GROUP BY kind;
VACUUM;
PRAGMA integrity_check;
"""

CXX_SOURCE = """
#include <algorithm>
#include <map>
#include <string>
#include <vector>
std::size_t commonest(std::vector<std::string> words)
{
    std::stable_sort(words.begin(), words.end());
    std::map<std::string, std::size_t> counts;
    std::size_t most = 0;
    for (const auto &word : words)
        most = std::max(most, ++counts[word]);
    return most;
}
"""


def lines(seed, count):
    draw = random.Random(seed)
    return "".join(f"{draw.randrange(10**6)} {'ab' * draw.randrange(20)}\n" for _ in range(count))


class Commands(Comparison):
    def test_python_with_threads_and_subprocesses(self):
        def job(_, env):
            script = Path(__file__).with_name("python_job.py")
            return self.run_quietly(sys.executable, script, env=env | {"PYTHONMALLOC": "malloc"})

        self.compare(job, processes=4, mapped=16 * MIB)

    @needs("sqlite3")
    def test_sqlite(self):
        def job(folder, env):
            return self.run_quietly("sqlite3", "-bail", folder / "items.db", input=SQL, env=env)

        self.compare(job, mapped=8 * MIB)

    @needs("git")
    def test_git_commits_packs_and_clones(self):
        def job(folder, env):
            def git(*arguments):
                return self.run_quietly("git", *arguments, cwd=folder, env=env | GIT_ENV)

            git("init", "--quiet", "--initial-branch=main")
            for commit in range(6):
                for seed in range(20):
                    (folder / f"{seed}.txt").write_text(lines(seed, 200 + 50 * commit))
                git("add", ".")
                git("commit", "--quiet", "--message", f"Step {commit}")
            git("repack", "-adfq", "--threads=4")
            git("clone", "--quiet", "--no-local", ".", "clone")
            return git("-C", "clone", "fsck", "--strict") + git("-C", "clone", "log", "--patch")

        self.compare(job, processes=17)

    @needs("g++")
    def test_gxx_makes_the_same_object_file(self):
        def job(folder, env):
            command = ["g++", "-O2", "-frandom-seed=1", "-xc++", "-c", "-", "-o", "words.o"]
            self.run_quietly(*command, input=CXX_SOURCE, cwd=folder, env=env)
            return (folder / "words.o").read_bytes()

        self.compare(job, processes=3, mapped=4 * MIB)  # the driver, cc1plus and as

    def test_parallel_sort(self):
        text = lines(1, 300000)  # sort starts threads only from 131,072 lines

        def job(folder, env):
            (folder / "lines").write_text(text)
            return self.run_quietly("sort", "--parallel=4", "-S64M", "lines", cwd=folder, env=env)

        self.compare(job)

    @needs("xz")
    def test_xz_with_two_threads(self):
        text = lines(2, 150000)

        def job(folder, env):
            (folder / "lines").write_text(text)
            self.run_quietly("xz", "-T2", "-2", "--block-size=512K", "lines", cwd=folder, env=env)
            unpacked = self.run_quietly("xz", "-T2", "-dc", "lines.xz", cwd=folder, env=env)
            self.assertTrue(unpacked == text, "the round trip changed the text")
            return (folder / "lines.xz").read_bytes()

        self.compare(job, processes=2)


if __name__ == "__main__":
    unittest.main(verbosity=2)
