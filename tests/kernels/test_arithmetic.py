"""The fast log, exp and sine against float64, for error and for bias."""

import ctypes
import itertools
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import DT_SCHEMES

from gpurdm._backends import cache
from gpurdm._backends.base import kernel_digest, kernel_folder
from gpurdm._backends.compiler import FLAGS, find_compilers, native_flags
from gpurdm._engines.advance.call import Call
from gpurdm._engines.advance.plan import plan_in
from gpurdm._mixing.cells import Cells
from gpurdm._mixing.column import Column
from gpurdm._mixing.schemes import SCHEMES

pytestmark = pytest.mark.slow

SOURCE = Path(__file__).with_name("probe.cpp")
EXTREMES = [0, 1, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFE, 0xFFFFFFFF]


def probe(kernel):
    command = [
        *find_compilers()[0].command,
        *FLAGS,
        *native_flags(),
        *kernel.defines,
        f"-I{kernel_folder()}",
        SOURCE,
    ]
    key = f"{command} {kernel_digest()} {SOURCE.read_text()}"
    return cache.load(key, lambda target: subprocess.run([*command, "-o", target], check=True))


def job_of(scheme, column, dt, precision="float32"):
    plan = plan_in(column, SCHEMES[scheme], precision, 3.0)
    return Call(SCHEMES[scheme], 1, dt, 0, 1, 0.0)._job(plan, (), False)


def pointer(array):
    return ctypes.c_void_p(array.ctypes.data)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_error_and_bias(precision):
    words = np.random.default_rng(1).integers(0, 2**32, (2, 2**21), np.uint32)
    words[:, :36] = np.transpose(list(itertools.product(EXTREMES, repeat=2)))
    out = np.empty((6, words.shape[1]), precision)
    wide = words.astype(f"u{out.itemsize}")
    probe(job_of("gaussian", Column("open", 0, np.inf), 1, precision).kernel).variates(
        pointer(wide), words.shape[1], pointer(out)
    )

    e = -np.log((words[0] // 2 + 0.5) / 2**31)
    s = (words[1].view(np.int32) + 0.5) / 2**31
    # The normals are checked through their angle: a radius near 0 magnifies the rounding of u.
    radius = np.sqrt(2 * out[0].astype(float))
    expected = np.array(
        [
            e,
            np.sin(np.pi / 2 * s),
            radius * np.cos(np.pi * s),
            radius * np.sin(np.pi * s),
            np.exp(12 * s),
            np.expm1(s) / s,
        ]
    )
    scale = np.maximum(np.abs(expected), 1)
    scale[2:4], scale[4] = np.maximum(radius, 1), expected[4]
    error, eps = (out - expected) / scale, np.finfo(precision).eps
    assert np.isfinite(out).all() and (out[0] >= 0).all()
    assert np.abs(error).max() < 16 * eps
    # A bias adds up over steps, so it must be under the rounding of a single one.
    assert np.abs(error.mean(axis=1)).max() < eps
    assert np.abs((error[1:4] * np.sign(expected[1:4])).mean(axis=1)).max() < eps


@pytest.mark.parametrize("scheme", DT_SCHEMES)
def test_extreme_words_give_finite_heights_between_the_walls(scheme):
    nodes = np.array([0.0, 1, 2, 3])
    column = Column(
        "table", 0, 3, cells=Cells(nodes, np.array([[0.0, 1, 0]]), np.array([[1.0, 0, 0]]))
    )
    step = probe(job_of(scheme, column, 1).kernel).step
    step.restype = ctypes.c_double
    for dt in (1e-12, 0.3, 1e9):
        job = job_of(scheme, column, dt)
        for words in itertools.product([0, 0x80000000, 0xFFFFFFFF], repeat=4):
            given = np.array(words, np.uint32)
            for z in (0, 1e-30, 0.5, 1, 2, 2.5, 3):
                moved = step(
                    pointer(job.params),
                    pointer(job.arrays[0]),
                    pointer(given),
                    ctypes.c_double(z),
                )
                assert 0 <= moved <= 3
                assert dt > 1e-9 or abs(moved - z) < 1e-4  # a NaN would be clamped to a cell's end
