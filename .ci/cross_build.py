"""Builds and links each kind of kernel with Zig for Windows and macOS, and runs the Windows
libraries under Wine if it is installed.

Given the names of systems, as in `cross_build.py win32 linux`, it builds every kernel for those.
"""

import contextlib
import itertools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from gpurdm._backends.base import Backend, NumpyBackend
from gpurdm._backends.compiler import zig_compiler
from gpurdm._backends.cpu import REFILL_SCALARS
from gpurdm._backends.job import Job, Kernel
from gpurdm._backends.known_answers import philox_kernel, philox_matches
from gpurdm._backends.packing import pack_launch
from gpurdm._doctor import disagreement
from gpurdm._engines import ENGINES, engine

TARGETS = {
    "win32": ("x86_64", "-march=x86_64_v3"),
    "darwin": ("aarch64", "-mcpu=apple_m1"),
    "linux": ("x86_64", "-march=x86_64_v3"),
}
# Between them, these have every engine, both precisions, and both ways to keep lanes busy.
SAMPLES = {
    f"{name}: {kind}": engine(name).samples(precision)[kind]
    for name, kind, precision in (
        ("flow", "sinking", "float32"),
        ("column", "table", "float64"),
        ("advance", "own columns", "float32"),
        ("footprint", "paths", "float32"),
    )
}
EVERY_KERNEL = [philox_kernel(), *(kernel for name in ENGINES for kernel in engine(name).kernels())]
BLOCK_ADDRESS = 1 << 40
SCRATCH = tempfile.TemporaryDirectory(prefix="gpurdm-")


@cache
def library(system: str, kernel: Kernel) -> Path:
    """Return the kernel's library. The linkers for Windows and macOS refuse undefined symbols."""
    architecture, processor = TARGETS[system]
    path = (
        Path(tempfile.mkdtemp(dir=SCRATCH.name)) / f"kernel.{'dll' if system == 'win32' else 'so'}"
    )
    zig_compiler(system, architecture).build((processor, *kernel.defines), path)
    return path


def kinds_of_kernel() -> list[Kernel]:
    """Return the samples' kernels, and one of each other header."""
    kinds = {(kernel := make().job.kernel).header: kernel for make in SAMPLES.values()}
    for kernel in EVERY_KERNEL:
        kinds.setdefault(kernel.header, kernel)
    return list(kinds.values())


class WineBackend(Backend):
    """Launches the Windows libraries, with all of a launch's memory in one block."""

    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        self._command, self._environment = command, environment

    def add_to(self, counters: np.ndarray, job: Job, first: int, count: int, _: bool) -> None:
        block = bytearray()

        def place(data: bytes) -> int:
            block.extend(bytes(-len(block) % 64) + data)
            return BLOCK_ADDRESS + len(block) - len(data)

        given, segments = job.fields_of(first, count), len(job.costs)
        fields = [(place(each.tobytes()), each.copy("C")) for each in given]
        launch = pack_launch(
            job.seed,
            fields,
            first=first,
            count=count,
            end_segment=segments,
            segments=segments,
            parked=place(bytes(8 * REFILL_SCALARS * job.kernel.refill)),
        )
        arrays = job.params, counters, *job.arrays, *job.load_arrays(NumpyBackend())
        pointers = [place(bytes(launch)), *(place(each.tobytes()) for each in arrays), 0, 0, 0, 0]
        block = subprocess.check_output(
            self._command,
            input=np.array([BLOCK_ADDRESS, len(block), *pointers[:7]], np.uint64).tobytes() + block,
            cwd=library("win32", job.kernel).parent,
            env=self._environment,
        )
        for each, (address, _) in zip(given[:1], fields, strict=False):
            each.flat = np.frombuffer(block, each.dtype, each.size, address - BLOCK_ADDRESS)
        counters[:] = np.frombuffer(block, np.uint64, job.counters, pointers[2] - BLOCK_ADDRESS)


@contextlib.contextmanager
def wine_backend(wine: Path) -> Iterator[WineBackend]:
    """Yield a backend in a Wine prefix of its own, whose server ends with it."""
    folder = Path(SCRATCH.name)
    environment = os.environ | {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
    environment |= {"WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe="}  # no downloads
    environment |= {f"ZIG_{scope}_CACHE_DIR": str(folder) for scope in ("GLOBAL", "LOCAL")}
    zig, program = zig_compiler("win32", "x86_64"), str(folder / "launch.exe")
    source = Path(__file__).with_name("launch_on_windows.cpp")
    command = [*zig.command, *zig.flags, "-O2", "-fno-stack-protector", "-lkernel32", source]
    subprocess.run([*command, "-o", program], check=True, env=environment)
    (folder / "wine").mkdir()
    quiet = {"env": environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([wine.with_name("wineserver"), "--persistent"], check=True, **quiet)
    try:
        subprocess.run([wine, "wineboot", "--init"], check=True, **quiet)
        yield WineBackend([str(wine), program], environment)
    finally:
        subprocess.run([wine.with_name("wineserver"), "--kill"], **quiet)


def run_under_wine() -> None:
    wine = shutil.which("wine64", path=os.pathsep.join(["/usr/lib/wine", *os.get_exec_path()]))
    if not wine or platform.machine() != "x86_64":
        print("SKIPPED running the Windows libraries: that needs wine64 on x86-64")
        return
    with wine_backend(Path(wine)) as backend:
        if not philox_matches(backend):
            raise SystemExit("Philox's known answers do not match under Wine")
        for name, make in SAMPLES.items():
            if not (gap := disagreement(backend, make)) < 0.1:
                raise SystemExit(f"{name} differs from NumPy under Wine, by {gap:.2g}")
    print(f"under Wine, Philox's known answers match and {len(SAMPLES)} engines agree with NumPy")


if __name__ == "__main__":
    named = sys.argv[1:]
    kernels, systems = (EVERY_KERNEL, named) if named else (kinds_of_kernel(), ["win32", "darwin"])
    with SCRATCH, ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda pair: library(*pair), itertools.product(systems, kernels)))
        print(f"linked {len(kernels)} kernels for {' and '.join(systems)}")
        if not named:
            run_under_wine()
