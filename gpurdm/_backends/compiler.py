"""Finds a C++ compiler and builds the CPU kernel with it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .._errors import BackendError
from .base import kernel_folder

HOW_TO_GET = "Install g++ or clang++, or run `pip install ziglang`."
FLAGS = (
    *("-std=c++17", "-O2", "-shared", "-fvisibility=hidden", "-ffp-contract=off"),
    *("-fno-exceptions", "-fno-rtti", "-fno-math-errno", "-fno-stack-protector"),
)

# Without the first, GCC reorders the rounds of Philox until they spill: about 7% of a step.
# Without the others, it spends a third of a build on alias queries that gain nothing.
TUNING = {
    "g++": (
        "-fno-tree-ter",
        "--param=sccvn-max-alias-queries-per-access=100",
        "--param=dse-max-alias-queries-per-store=32",
        "--param=ipa-max-aa-steps=1000",
    )
}


@dataclass(frozen=True)
class Compiler:
    name: str
    command: tuple[str, ...]
    flags: tuple[str, ...] = ()

    @property
    def identity(self) -> str:
        """Changes when the compiler does; cheaper than asking for its version."""
        status = os.stat(self.command[0])
        return f"{self.command} {self.flags} {status.st_size} {status.st_mtime_ns}"

    def build(self, options: tuple[str, ...], target: Path) -> None:
        source = kernel_folder() / "cpu.cpp"
        # Zig would otherwise write under the home folder, which may be read-only.
        scratch = {f"ZIG_{scope}_CACHE_DIR": str(target.parent) for scope in ("GLOBAL", "LOCAL")}
        command = [*self.command, *FLAGS, *self.flags, *options, str(source), "-o", str(target)]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, errors="replace", env=os.environ | scratch
            )
        except OSError as error:
            raise BackendError(f"{self.name} did not start ({error}). {HOW_TO_GET}") from None
        if done.returncode != 0 or not target.exists():
            message = f"{self.name} could not build the kernel. {HOW_TO_GET}\n{done.stderr[:3000]}"
            raise BackendError(message.strip())


def native_flags() -> tuple[str, ...]:
    position_independent = () if sys.platform == "win32" else ("-fPIC",)
    if platform.machine().lower() in ("x86_64", "amd64"):
        return ("-march=native", "-mprefer-vector-width=512", *position_independent)
    return ("-mcpu=native", *position_independent)


def find_compilers() -> list[Compiler]:
    """The one that CXX names; else those on the path, then the ziglang wheel's."""
    return _find(os.environ.get("CXX", ""), os.environ.get("PATH"))


@cache  # `advance` asks at every call
def _find(cxx: str, _path: str | None) -> list[Compiler]:
    if named := shlex.split(cxx, posix=os.name == "posix"):
        if path := shutil.which(named[0]):
            return [Compiler(" ".join(named), (path, *named[1:]))]
        raise BackendError(f"CXX names {named[0]!r}, which was not found. Unset CXX. {HOW_TO_GET}")
    found = [
        Compiler(name, (path,), TUNING.get(name, ()))
        for name in ("g++", "clang++", "c++")
        if (path := shutil.which(name))
    ]
    if zig := zig_compiler():
        found.append(zig)
    if not found:
        raise BackendError(f"no C++ compiler was found. {HOW_TO_GET}", absent=True)
    return found


def zig_compiler() -> Compiler | None:
    spec = importlib.util.find_spec("ziglang")
    path = spec and spec.origin and shutil.which("zig", path=Path(spec.origin).parent)
    # Without -nostdlib, Zig first spends minutes building its C++ library.
    return Compiler("ziglang", (path, "c++"), ("-nostdlib", "-g0")) if path else None


@cache
def processor() -> tuple[str, str]:
    """Its name and its features. Machines that share a home folder may differ in both."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(8192).split("\n\n")[0]
    except OSError:
        return platform.processor() or platform.machine(), platform.node()
    facts = {
        key.strip(): value.strip()
        for key, _, value in (line.partition(":") for line in first.splitlines())
    }
    keys = ("cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
    return facts.get("model name", platform.machine()), " ".join(facts.get(key, "") for key in keys)
