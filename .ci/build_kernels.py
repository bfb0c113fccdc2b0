"""Compiles the CPU kernels with warnings as errors. The tests do the same for CUDA."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

from gpurdm._backends.base import kernel_folder
from gpurdm._backends.compiler import FLAGS, TUNING, native_flags
from gpurdm._plan.variant import every_variant

STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion", "-Werror")


def build(command: list[str]) -> None:
    subprocess.run([*command, kernel_folder() / "cpu.cpp"], check=True)


if __name__ == "__main__":
    flags = [flag for flag in (*FLAGS, *native_flags(), *STRICT) if flag != "-shared"]
    commands = [
        # Widening a float literal to a double is exact, and meant.
        [
            compiler,
            *flags,
            *TUNING.get(compiler, ()),
            *variant.defines,
            # Only the default kernels go on through the optimiser, which has warnings of its own.
            *(
                ("-S", "-o", os.devnull)
                if (variant.scheme.name, variant.precision) == ("geodesic", "float32")
                else ("-fsyntax-only",)
            ),
            *["-Wno-double-promotion"] * (variant.precision == "float64"),
        ]
        for compiler in ("g++", "clang++")
        if compiler == "g++" or shutil.which(compiler)
        for variant in every_variant()
        if compiler == "g++" or variant.scheme.name == "geodesic" or variant.steady
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(build, commands))
    print(f"built {len(commands)} kernels with no warning")
