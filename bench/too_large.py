"""Inputs over the limits, and how soon each is refused."""

import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import openpyxl

from .report import table

# Runs in a process of its own, with 200 MB to spare. Prints the seconds and the refusal.
REFUSE = """
import re, resource, time
import numpy as np, openpyxl, pandas, gpurdm
case = dict(diffusivity=dict(k=1), source=dict(z=0, mass=1), output=dict(times=1))
read, run = gpurdm.Diffusivity.from_file, gpurdm.run
size = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (size + 200_000_000,) * 2)
began = time.perf_counter()
try:
    {call}
except ValueError as error:
    print(time.perf_counter() - began, error)
"""


def _text(head: str, row: str, count: int, tail: str = "") -> Callable[[Path], object]:
    block = "".join(row.format(n) for n in range(20_000 if "{" in row else 1))
    return lambda path: path.write_text(head + block * (count // block.count(row[-1])) + tail)


def _workbook(path: Path) -> None:
    row = b"<row><c><v>1</v></c><c><v>2</v></c></row>"
    openpyxl.Workbook().save(small := path.with_name("small"))
    with (
        zipfile.ZipFile(small) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            rows = b"<sheetData>" + row * 1_040_000 + b"</sheetData>"
            new.writestr(
                name,
                old.read(name)
                .replace(b"<sheetData></sheetData>", rows)
                .replace(b"<sheetData/>", rows),
            )


_GRID = "dict(times=range(1, 91), z=dict(min=0, max=1, bins=10**6))"
# How to make the file `big`, the call, and a part of its refusal.
INPUTS: dict[str, tuple[Callable[[Path], object], str, str]] = {
    "a profile of 1.1 million rows": (
        _text("z,K\n", "{}.5,0.25\n", 1_100_000),
        "read('big')",
        "the number of nodes: 1,100,000",
    ),
    "21 million rows of K in time": (
        _text("time,z,K\n", "0,1,2\n", 21_000_000, "9,1,2\n"),
        "read('big')",
        "nodes x times",
    ),
    "a matrix of 21 million values": (
        _text("time," + ",".join(map(str, range(1000))) + "\n", "1," * 1000 + "1\n", 21_000),
        "read('big')",
        "rows of 1,000 values",
    ),
    "a sheet of a million rows": (_workbook, "read('big')", "more rows than the limit"),
    "a file of a million cases": (
        _text("dt\n", "{}.5\n", 1_000_000),
        "run(case, cases='big')",
        "the number of cases",
    ),
    "a million cases in a list": (Path.touch, "run([case] * 10**6)", "the number of cases"),
    "a million sources": (
        _text("", "[[source]]\nz=1\nmass=1 ", 1_000_000),
        "run('big')",
        "the number of sources",
    ),
    "5 million heights in a case": (
        _text("[diffusivity]\nz = [", "1.5,", 5_000_000, "]"),
        "run('big')",
        "the length of a list",
    ),
    "a billion nodes in an array": (
        Path.touch,
        "gpurdm.Diffusivity.table(*[np.broadcast_to(1.0, 10**9)] * 2)",
        "the number of values in z",
    ),
    "a grid of 90 million cells": (
        Path.touch,
        f"run(case | dict(output={_GRID}))",
        "a grid of 90,000,000 cells needs",
    ),
}


def refusals(_: Path) -> None:
    def row(name: str) -> list[object]:
        make, call, _ = INPUTS[name]
        with tempfile.TemporaryDirectory() as folder:
            make(Path(folder) / "big")
            line = [sys.executable, "-c", REFUSE.format(call=call)]
            return [name, float(subprocess.check_output(line, cwd=folder).split()[0])]

    table(["Input, with 200 MB of memory to spare", "Seconds to its refusal"], map(row, INPUTS))
