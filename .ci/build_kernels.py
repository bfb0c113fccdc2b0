"""Compiles the CPU kernels with warnings as errors. The tests do the same for CUDA."""

import itertools
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

from gpurdm._backends.base import kernel_folder
from gpurdm._backends.compiler import FLAGS, TUNING, native_flags
from gpurdm._backends.known_answers import philox_kernel
from gpurdm._engines import ENGINES, engine

STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion", "-Werror")


def fails(command: list[str]) -> bool:
    return subprocess.run([*command, kernel_folder() / "cpu.cpp"]).returncode != 0


if __name__ == "__main__":
    flags = [flag for flag in (*FLAGS, *native_flags(), *STRICT) if flag != "-shared"]
    kernels = [philox_kernel(), *(kernel for name in ENGINES for kernel in engine(name).kernels())]
    commands = []
    for compiler, kernel in itertools.product(filter(shutil.which, ("g++", "clang++")), kernels):
        usual = dict(kernel.features).get("SCHEME", "geodesic") == "geodesic"
        # Only the default kernels go on through the optimiser, which has warnings of its own.
        deep = usual and kernel.precision == "float32" and compiler == "g++"
        stage = ("-S", "-o", os.devnull) if deep else ("-fsyntax-only",)
        # Widening a float literal to a double is exact, and meant.
        widening = ["-Wno-double-promotion"] * (kernel.precision == "float64")
        commands.append(
            [compiler, *flags, *TUNING.get(compiler, ()), *kernel.defines, *stage, *widening]
        )
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if failures := sum(pool.map(fails, commands)):
            raise SystemExit(f"{failures} of {len(commands)} kernels gave a warning or an error")
    print(f"built {len(commands)} kernels with no warning")
