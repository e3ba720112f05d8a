"""Servers under load from several connections, on loopback."""

import contextlib
import getpass
import random
import socket
import subprocess
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

from commands import environment, needs
from comparison import MIB, Comparison

LOOPBACK = "127.0.0.1"
CLIENTS, BATCHES, BATCH_SIZE, KEYS = 8, 30, 100, 1000


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def exchange(port, batches):
    """Sends each batch of requests at once, and returns the replies.

    A batch is the requests, and the text with which the replies to them end.
    """
    replies = bytearray()
    with socket.create_connection((LOOPBACK, port), timeout=60) as connection:
        for requests, ending in batches:
            connection.sendall(requests.encode())
            reply = bytearray()
            while not reply.endswith(ending.encode()):
                piece = connection.recv(MIB)
                if not piece:
                    raise ConnectionError("the server closed the connection")
                reply += piece
            replies += reply
    return replies.decode()


def eventually(condition):
    """Polls for up to a minute. A refused connection means not yet."""
    for _ in range(1200):
        with contextlib.suppress(ConnectionRefusedError):
            if result := condition():
                return result
        time.sleep(0.05)
    raise TimeoutError("the server did not get there")


def load(port, request, ask):
    """Each client keeps to its own keys, so that the replies do not depend on the timing."""

    def client(number):
        draw = random.Random(number)

        def one_request():
            key = f"{number}:{draw.randrange(KEYS)}"
            return request(draw, key, draw.randbytes(draw.randrange(1, 2000)).hex())

        batches = ("".join(one_request() for _ in range(BATCH_SIZE)) for _ in range(BATCHES))
        return exchange(port, map(ask, batches))

    with ThreadPoolExecutor(CLIENTS) as clients:
        return list(clients.map(client, range(CLIENTS)))


def ask_memcached(requests):
    return requests + "mn\r\n", "MN\r\n"


def memcached_request(draw, key, value):
    data = f"{key} 0 0 {len(value)}\r\n{value}\r\n"
    return draw.choice([f"set {data}", f"append {data}", f"get {key}\r\n", f"delete {key}\r\n"])


def ask_redis(requests):
    return requests + "PING\r\n", "+PONG\r\n"


def redis_request(draw, key, value):
    return draw.choice([
        f"SET s{key} {value}", f"APPEND s{key} {value}", f"GET s{key}", f"RPUSH l{key} {value}",
        f"LPOP l{key}", f"ZADD z{key} {len(value)} {value}", f"ZRANGE z{key} 0 -1",
        f"UNLINK s{key} z{key}",
    ]) + "\r\n"


class Servers(Comparison):
    @contextlib.contextmanager
    def server(self, command, folder, env):
        """Runs a server, which must then stop cleanly on SIGTERM."""
        log = folder / "log"
        with log.open("w") as stream:
            process = subprocess.Popen(
                command, cwd=folder, env=environment(env), stdout=stream, stderr=stream
            )
        try:
            yield process
            process.terminate()
            self.assertEqual(process.wait(60), 0)
        except Exception:
            print(log.read_text())
            raise
        finally:
            process.kill()
            process.wait()

    @needs("memcached")
    def test_memcached_with_four_workers(self):
        def job(folder, env):
            port = free_port()
            command = ["memcached", "-l", LOOPBACK, "-p", str(port), "-t", "4", "-m", "256"]
            with self.server(command + ["-u", getpass.getuser()], folder, env) as process:
                stats = eventually(lambda: exchange(port, [ask_memcached("stats\r\n")]))
                self.assertIn(f"STAT pid {process.pid}\r\n", stats)
                replies = load(port, memcached_request, ask_memcached)
            self.assertIn("VALUE ", replies[0])
            self.assertNotIn("ERROR", "".join(replies))
            return replies

        self.assertGreater(self.compare(job)["live_bytes"], 5 * MIB)

    @needs("redis-server")
    def test_redis_with_io_threads_and_a_forked_save(self):
        def job(folder, env):
            port = free_port()

            def ask(request):
                return exchange(port, [ask_redis(request + "\r\n")])

            command = ["redis-server", "--bind", LOOPBACK, "--port", str(port), "--save", ""]
            command += ["--io-threads", "2", "--enable-debug-command", "local"]
            with self.server(command, folder, env) as process:
                self.assertIn(f"process_id:{process.pid}\r\n", eventually(lambda: ask("INFO")))
                replies = load(port, redis_request, ask_redis)
                digest = ask("DEBUG DIGEST")
                self.assertIn("started", ask("BGSAVE"))
                eventually(lambda: "rdb_bgsave_in_progress:0" in ask("INFO"))
                self.assertIn("+OK", ask("DEBUG RELOAD NOSAVE"))
                self.assertEqual(ask("DEBUG DIGEST"), digest)
            self.assertNotIn("-ERR", "".join(replies))
            return replies, digest

        # Debian's redis links to jemalloc, so show that the data itself was in slabmt's blocks.
        self.assertGreater(self.compare(job)["live_bytes"], 5 * MIB)


if __name__ == "__main__":
    unittest.main(verbosity=2)
