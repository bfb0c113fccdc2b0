"""Hands a launch's arguments to whichever real CuPy is on the path. It packs them before it looks
for a GPU, so with none visible, that is the one error left. Prints CuPy's version."""

import os
import sys
import types

os.environ["CUDA_VISIBLE_DEVICES"] = ""

import cupy
from cupy.cuda.function import Function

from gpurdm._backends.cuda import CudaBackend
from gpurdm._engines.column.samples import SAMPLES, plan_of

sys.path.insert(0, os.path.dirname(__file__))
import fake_cupy


def check(grid, block, args, shared_mem):
    # No device array can be made here; CuPy passes one as its address.
    args = [0 if isinstance(each, fake_cupy.DeviceArray) else each for each in args]
    try:
        Function.__new__(Function)(grid, block, tuple(args), shared_mem, cupy.cuda.Stream.null)
    except cupy.cuda.runtime.CUDARuntimeError:
        checked.append(args)


checked = []
sys.modules["cupy"] = stand_in = fake_cupy.make_module()
kernel = type("Kernel", (types.SimpleNamespace,), {"__call__": staticmethod(check)})
stand_in.RawKernel = lambda *_, **__: kernel(compile=lambda: None)
for precision in ("float32", "float64"):
    CudaBackend().launch(plan_of(SAMPLES["puff"], precision).job, 0, 100)
assert len(checked) >= 2
print(cupy.__version__)
