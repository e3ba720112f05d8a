"""Runs one program under one allocator, and makes sure that this allocator served it."""

import ctypes
import os
import select
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .allocators import Allocator
from .results import BenchError, Sample

TIMEOUT_SECONDS = 300
PR_SET_THP_DISABLE = 41
PR_GET_THP_DISABLE = 42
# The system's own programs, not those of a version manager that the user's PATH may put first.
PATH = "/usr/bin:/bin"


def prctl(option: int, value: int = 0) -> int:
    arguments = (ctypes.c_ulong(number) for number in (value, 0, 0, 0))
    result: int = ctypes.CDLL(None).prctl(option, *arguments)
    if result < 0:
        raise BenchError("the kernel refuses to switch huge pages for a process")
    return result


@contextmanager
def huge_pages_off() -> Iterator[None]:
    """Processes started meanwhile inherit the setting, so it holds from their first instruction."""
    before = prctl(PR_GET_THP_DISABLE)
    prctl(PR_SET_THP_DISABLE, 1)
    try:
        yield
    finally:
        prctl(PR_SET_THP_DISABLE, before)


@dataclass(frozen=True)
class Outcome:
    output: bytes
    usage: Sample

    def figures(self) -> Sample:
        """The lines of "name value" that the benchmark's own programs print."""
        return {name: float(value)
                for name, value in map(str.split, self.output.decode().splitlines())}


class Process:
    """A running program. Leaving the `with` block ends it, and its children, if it still runs."""

    def __init__(self, command: list[str], allocator: Allocator, probe: Path) -> None:
        self._allocator = allocator
        self._huge_pages_off = prctl(PR_GET_THP_DISABLE)
        self._log = tempfile.NamedTemporaryFile("r", prefix="slabmt-bench-")
        self._errors = tempfile.TemporaryFile("w+", errors="replace")
        preload = f"{probe} {allocator.library}" if allocator.preloaded else str(probe)
        environment = {"PATH": PATH, "LC_ALL": "C", "PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "0",
                       **allocator.environment,
                       "BENCH_PROBE": self._log.name, "LD_PRELOAD": preload}
        self._start = time.perf_counter()
        self._child = subprocess.Popen(command, env=environment, start_new_session=True, bufsize=0,
                                       stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                                       stderr=self._errors)
        self._watchdog = threading.Timer(TIMEOUT_SECONDS, self._kill)
        self._watchdog.start()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self._watchdog.cancel()
        self._kill()
        with self._child, self._log, self._errors:
            pass

    def _kill(self) -> None:
        if self._child.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)

    def wait_for_output(self, seconds: float | None = None) -> bool:
        """False if the program neither printed anything nor ended in that time."""
        return bool(select.select([self._child.stdout], [], [], seconds)[0])

    def finish(self) -> Outcome:
        assert self._child.stdout
        output = self._child.stdout.read()
        _, status, usage = os.wait4(self._child.pid, 0)
        seconds = time.perf_counter() - self._start
        self._child.returncode = code = os.waitstatus_to_exitcode(status)
        if code != 0:
            self._errors.seek(0)
            how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            raise BenchError(f"{how} after {seconds:.1f} s: {self._errors.read()[-400:].strip()}")
        return Outcome(output, {"seconds": seconds, "user_seconds": usage.ru_utime,
                                "system_seconds": usage.ru_stime, "peak_mib": self._read_probe(),
                                "faults": usage.ru_minflt + usage.ru_majflt})

    def _read_probe(self) -> float:
        """Checks how each process of the program started, and returns the highest peak in MiB."""
        peaks = []
        for line in self._log:
            event, number, text = line.rstrip("\n").split(" ", 2)
            if event == "peak":
                peaks.append(int(number) / 1024)
            elif Path(text).resolve() != self._allocator.library:
                raise BenchError(f"malloc came from {text}, not from {self._allocator.library}")
            elif int(number) != self._huge_pages_off:
                raise BenchError("the program did not inherit the huge page setting")
        if not peaks:
            raise BenchError("the preload did not take effect")
        return max(peaks)


@dataclass(frozen=True)
class Launcher:
    """Starts programs from one build directory, with one work factor."""

    build: Path
    work: float

    def built(self, name: str) -> Path:
        path = self.build / "stress/bench" / name
        if not path.exists():
            raise BenchError(f"{path} is not built")
        return path

    def case(self, program: str, name: str, parameter: int = 1) -> list[str]:
        """The command for one case of one of the benchmark's own programs."""
        return [str(self.built(f"bench-{program}")), name, str(parameter), str(self.work)]

    def start(self, command: list[str], allocator: Allocator) -> Process:
        try:
            return Process(command, allocator, self.built("libbench-probe.so"))
        except OSError as error:
            raise BenchError(f"cannot start {command[0]}: {error.strerror}") from error

    def run(self, command: list[str], allocator: Allocator) -> Outcome:
        with self.start(command, allocator) as process:
            return process.finish()
