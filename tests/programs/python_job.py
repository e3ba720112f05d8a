"""Allocates in threads, frees in others, and starts processes meanwhile. Prints only digests."""

import hashlib
import json
import multiprocessing
import random
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor


def make_document(seed):
    draw = random.Random(seed)
    rows = [{"id": n, "text": "ab" * draw.randrange(200), "at": draw.random()} for n in range(4000)]
    # zlib allocates with the interpreter's lock released, so threads truly overlap.
    return json.loads(zlib.decompress(zlib.compress(json.dumps(rows).encode())))


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()


def sum_in_subprocess(count):
    code = f"print(sum(len(str(n)) for n in range({count})))"
    return subprocess.check_output([sys.executable, "-c", code])


if __name__ == "__main__":
    with ThreadPoolExecutor(8) as threads:
        sums = threads.map(sum_in_subprocess, (10000, 20000, 30000))
        documents = list(threads.map(make_document, range(16)))
        print(digest(documents), list(sums))
    with multiprocessing.get_context("fork").Pool(2) as children:
        print(children.map(digest, documents[:4]))
