"""Finds the allocators to compare."""

import subprocess
from dataclasses import dataclass, field, replace
from pathlib import Path

from .results import SLABMT, BenchError

# gperftools' minimal library is the same allocator without the heap profiler and checker.
PEER_SONAMES = {
    "glibc": "libc.so.6",
    "jemalloc": "libjemalloc.so.2",
    "mimalloc": "libmimalloc.so.2",
    "tcmalloc": "libtcmalloc_minimal.so.4",
}


@dataclass(frozen=True)
class Allocator:
    """A library to preload. Even glibc is preloaded, because Debian's redis links to jemalloc."""

    name: str
    library: Path
    environment: dict[str, str] = field(default_factory=dict)
    preloaded: bool = True

    def variant(self, name: str, variable: str, setting: str) -> "Allocator":
        """The same library, with one more setting in a comma-separated variable."""
        settings = ",".join(filter(None, [self.environment.get(variable), setting]))
        return replace(self, name=name, environment={**self.environment, variable: settings})

    def linked_into(self, program: Path) -> "Allocator":
        return replace(self, library=program.resolve(), preloaded=False)


def installed_library(soname: str) -> Path | None:
    """Asks the compiler, which gives the name back unchanged when it has no such file."""
    answer = subprocess.run(["cc", f"-print-file-name={soname}"], check=True, text=True,
                            capture_output=True)
    path = Path(answer.stdout.strip())
    return path.resolve() if path.is_absolute() else None


def find(build: Path, extra: dict[str, str], wanted: list[str],
         environment: dict[str, str]) -> list[Allocator]:
    """The allocators named in `wanted`, or else all that are at hand, and the `extra` ones."""
    libraries = {name: installed_library(soname) for name, soname in PEER_SONAMES.items()}
    libraries |= {name: Path(path).resolve() for name, path in extra.items()}
    # slabmt comes last, whether it is the build's or was given as an extra.
    libraries[SLABMT] = libraries.pop(SLABMT, (build / "src/libslabmt-malloc.so").resolve())

    for name in wanted:
        if name not in libraries:
            raise BenchError(f"unknown allocator '{name}'; there are {', '.join(libraries)}")
    allocators = []
    for name, library in libraries.items():
        if wanted and name not in wanted and name not in extra:
            continue
        if library and library.is_file():
            allocators.append(Allocator(name, library, environment))
        elif library or wanted:
            raise BenchError(f"{name}: cannot find {library or PEER_SONAMES[name]}")
        else:
            print(f"Leaving out {name}: {PEER_SONAMES[name]} is not installed.")
    return allocators
