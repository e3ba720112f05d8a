"""redis-server under a seeded and pipelined load, on a unix socket in a temporary directory."""

import functools
import random
import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from .allocators import Allocator
from .process import Launcher, Outcome, Process
from .results import BenchError

COMMANDS = 250_000
LAST_REPLY = b"$11\r\nend of load\r\n"


def encode(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)


@functools.cache
def load(count: int) -> bytes:
    """Writes, reads and deletes of strings, lists, hashes and sorted sets."""
    rng = random.Random(1)
    commands = []
    for _ in range(count):
        key, group = b"%d" % rng.randrange(50_000), b"%d" % rng.randrange(200)
        value = b"v" * int(2 ** rng.uniform(4, 10))
        commands.append(encode(*rng.choice([
            (b"SET", key, value), (b"SET", key, value), (b"APPEND", key, value), (b"GET", key),
            (b"DEL", key), (b"LPUSH", b"list" + group, value), (b"RPOP", b"list" + group),
            (b"HSET", b"hash" + group, key, value), (b"ZADD", b"rank" + group, key, key),
        ])))
    return b"".join(commands) + encode(b"FLUSHALL", b"SYNC") + encode(b"ECHO", b"end of load")


def connect(client: socket.socket, path: str, server: Process) -> None:
    while client.connect_ex(path) != 0:
        if server.wait_for_output(0.005):  # it logs to a file, so this is its end
            raise BenchError("redis-server ended before it listened")


def replies_to(requests: bytes, client: socket.socket) -> bytes:
    replies = bytearray()
    with ThreadPoolExecutor(1) as sender:
        sender.submit(client.sendall, requests)
        while not replies.endswith(LAST_REPLY):
            received = client.recv(1 << 20)
            if not received:
                raise ConnectionResetError
            replies += received
    return bytes(replies)


def run(launcher: Launcher, allocator: Allocator) -> Outcome:
    """The time is from the first request to the last reply, and the output is the replies."""
    requests = load(round(COMMANDS * launcher.work))
    with tempfile.TemporaryDirectory(prefix="slabmt-bench-") as folder:
        path = f"{folder}/socket"
        command = ["redis-server", "--port", "0", "--unixsocket", path, "--dir", folder,
                   "--save", "", "--logfile", "log", "--disable-thp", "no"]
        with launcher.start(command, allocator) as server, socket.socket(socket.AF_UNIX) as client:
            connect(client, path, server)
            replies = b""
            start = time.perf_counter()
            with suppress(ConnectionError):  # finish() says how the server died
                replies = replies_to(requests, client)
            seconds = time.perf_counter() - start
            with suppress(ConnectionError):
                client.sendall(encode(b"SHUTDOWN", b"NOSAVE"))
            usage = server.finish().usage
    if not replies or b"\r\n-" in replies:
        raise BenchError("redis-server did not carry out every command")
    return Outcome(replies, usage | {"seconds": seconds})
