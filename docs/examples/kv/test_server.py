"""Drives the key-value server with concurrent clients. Usage: test_server.py KV_SERVER"""

import random
import socket
import subprocess
import sys
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from functools import partial

SMALL_LIMIT = 2 << 20
MAX_CLIENTS = 64
MAX_LINE = 16384
TIMEOUT = 60


class Client:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), TIMEOUT)
        self.replies = self.socket.makefile("r")

    def ask(self, request):
        self.socket.sendall(request.encode() + b"\n")
        return self.read()

    def read(self):
        return self.replies.readline().removesuffix("\n")

    def close(self):
        self.replies.close()
        self.socket.close()


def in_parallel(*jobs):
    with ThreadPoolExecutor(len(jobs)) as threads:
        return [future.result() for future in [threads.submit(job) for job in jobs]]


class ServerTest(unittest.TestCase):
    def setUp(self):
        self.server = subprocess.Popen(
            [SERVER, "0", f"small={SMALL_LIMIT}", f"large={256 << 20}"],
            stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.addCleanup(self.server.kill)
        self.port = int(self.server.stdout.readline().rpartition(":")[2])

    def tearDown(self):
        """Each test ends in a clean shutdown, with its clients still connected."""
        self.server.terminate()
        _, errors = self.server.communicate(timeout=TIMEOUT)
        self.assertEqual((self.server.returncode, errors), (0, ""))

    def connect(self):
        client = Client(self.port)
        self.addCleanup(client.close)
        return client

    def follow_model(self, tenant, seed, steps):
        """Makes random requests on keys of its own, and checks each answer against a dict."""
        client, rng, model = self.connect(), random.Random(seed), {}
        for step in range(steps):
            key = f"{seed}-{rng.randrange(200)}"
            verb = rng.choice(["SET", "SET", "GET", "GET", "DEL"])
            request = f"{verb} {tenant} {key}"
            if verb == "SET":
                model[key] = f"{step} {rng.randbytes(rng.randrange(1500)).hex()}"
                request, expected = f"{request} {model[key]}", "OK"
            elif key not in model:
                expected = "MISSING"
            elif verb == "GET":
                expected = f"VALUE {model[key]}"
            else:
                del model[key]
                expected = "OK"
            self.assertEqual(client.ask(request), expected)

    def fill(self, client, value):
        """Stores keys 0, 1, ... until the small tenant is full, and returns how many fitted."""
        for count in range(SMALL_LIMIT // len(value)):
            reply = client.ask(f"SET small {count} {value}")
            if reply != "OK":
                self.assertEqual(reply, "FULL")
                return count
        self.fail("the tenant went over its limit")

    def test_concurrent_clients_get_the_right_answers(self):
        in_parallel(*[partial(self.follow_model, "large", seed, 1500) for seed in range(8)])

    def test_readers_see_whole_values_while_writers_replace_them(self):
        def write(letter):
            client = self.connect()
            for size in range(1000, 2500):
                self.assertEqual(client.ask(f"SET large hot {size} {letter * size}"), "OK")

        def read():
            client = self.connect()
            for _ in range(1500):
                _, size, body = client.ask("GET large hot").split(" ")
                self.assertEqual(body, body[0] * int(size))

        self.assertEqual(self.connect().ask("SET large hot 1 x"), "OK")
        in_parallel(lambda: write("a"), lambda: write("b"), read, read, read)

    def test_one_tenant_reaches_its_limit_while_another_goes_on(self):
        client, value, full = self.connect(), "v" * 900, threading.Event()

        def fill_and_insist():
            try:
                count = self.fill(client, value)
            finally:
                full.set()
            for _ in range(50):
                self.assertEqual(client.ask(f"SET small more {value}"), "FULL")
            return count

        def go_on():
            self.follow_model("large", 1, 1000)
            full.wait()
            self.follow_model("large", 2, 1000)

        count, _ = in_parallel(fill_and_insist, go_on)
        used, total, limit = map(int, client.ask("USAGE small").split()[1:])
        self.assertTrue(SMALL_LIMIT // 2 < count * len(value) <= used <= total <= limit)
        self.assertEqual(limit, SMALL_LIMIT)
        for key in range(count):
            self.assertEqual(client.ask(f"GET small {key}"), f"VALUE {value}")
        self.assertEqual(client.ask("GET large 0"), "MISSING")

    def test_what_an_idle_client_deleted_makes_room_for_another(self):
        first, second, value = self.connect(), self.connect(), "v" * 900
        self.fill(first, value)
        for key in range(10):
            self.assertEqual(first.ask(f"DEL small {key}"), "OK")
        for key in range(10):
            self.assertEqual(second.ask(f"SET small new{key} {value}"), "OK")

    def test_overwriting_a_key_never_fills_its_tenant(self):
        client, value = self.connect(), "v" * 8000
        for _ in range(5 * SMALL_LIMIT // len(value)):
            self.assertEqual(client.ask(f"SET small key {value}"), "OK")

    def test_a_client_over_the_maximum_waits_for_another_to_leave(self):
        clients = [self.connect() for _ in range(MAX_CLIENTS)]
        for client in clients:
            self.assertEqual(client.ask("GET small key"), "MISSING")
        self.assertEqual(self.connect().read(), "BUSY")
        clients[0].socket.shutdown(socket.SHUT_WR)
        self.assertEqual(clients[0].read(), "")
        self.assertEqual(self.connect().ask("GET small key"), "MISSING")

    def test_requests_may_come_together_or_in_pieces(self):
        client = self.connect()
        self.assertEqual(client.ask("SET small a 1\nSET small b two words"), "OK")
        self.assertEqual(client.read(), "OK")
        client.socket.sendall(b"GET small a\nGET sm")
        self.assertEqual(client.read(), "VALUE 1")
        self.assertEqual(client.ask("all b"), "VALUE two words")

    def test_bad_requests_are_refused(self):
        client = self.connect()
        for request in ["", "GET", "GET nobody key"]:
            self.assertEqual(client.ask(request), "ERROR unknown tenant")
        for request in ["GET small", "SET small key", "DEL small key more", "PUT small key value"]:
            self.assertEqual(client.ask(request), "ERROR bad request")
        client.socket.sendall(b"x" * MAX_LINE)
        self.assertEqual(client.read(), "")


if __name__ == "__main__":
    SERVER = sys.argv.pop(1)
    unittest.main()
