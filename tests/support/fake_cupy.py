"""A stand-in for the few CuPy calls that the cuda backend makes, as strict as CuPy is lax."""

import ctypes
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest

from gpurdm._backends import cache
from gpurdm._backends.compiler import find_compilers

HARNESS = Path(__file__).with_name("cuda_on_cpu.cpp")
_current = threading.local()
_one_launch_at_a_time = threading.Lock()


def current_device():
    return getattr(_current, "id", 0)


class Device:
    def __init__(self, number):
        self.id = number

    def __enter__(self):
        self._previous, _current.id = current_device(), self.id

    def __exit__(self, *_):
        _current.id = self._previous


class DeviceArray:
    """Not a NumPy array, so that host code cannot touch it by accident."""

    __module__ = "cupy"

    def __init__(self, data, device=None):
        self._data, self.device = data, device or Device(current_device())
        self.dtype, self.size, self.shape = data.dtype, data.size, data.shape

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, key):
        return DeviceArray(self._data[key], self.device)

    def get(self):
        return self._data.copy()

    def set(self, values):
        self._data[...] = values

    def reshape(self, shape):
        return DeviceArray(self._data.reshape(shape), self.device)

    def astype(self, dtype, order, copy):
        return DeviceArray(self._data.astype(dtype, order=order, copy=copy))

    def min(self):
        return self._data.min()

    def max(self):
        return self._data.max()

    def clip(self, low, high, out):
        self._data.clip(low, high, out=out._data)


class RawKernel:
    def __init__(self, module, code, name, options):
        assert name == "gpurdm_launch"
        self._module, self._code = module, module.edit_source(code)
        self._options = [option for option in options if option[:2] in ("-I", "-D")]

    def compile(self):
        def build(target):
            source = target.with_suffix(".cu")
            source.write_text(self._code)
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-w", f'-DKERNEL_FILE="{source}"']
            compiler = find_compilers()[0].command
            subprocess.run([*compiler, *flags, *self._options, HARNESS, "-o", target], check=True)

        self._library = cache.load(f"{self._code} {self._options} {HARNESS.read_text()}", build)

    def __call__(self, grid, block, args, shared_mem=0):
        assert grid[0] >= 1 and block[0] % 32 == 0 and block[0] <= 1024 and shared_mem <= 48 * 1024
        packed = [_packed(argument) for argument in args]
        sizes = (ctypes.c_int * 16)()
        assert [len(data) for data in packed] == sizes[: self._library.parameter_sizes(sizes)]
        self._module.launches.append(
            {"params": args[0], "shared": shared_mem, "device": current_device()}
        )
        with _one_launch_at_a_time:
            status = self._library.launch(
                grid[0], block[0], shared_mem, (ctypes.c_char_p * len(packed))(*packed)
            )
        assert status == 0, {1: "threads diverged at a barrier", 2: "shared memory overran"}[status]


def _packed(argument):
    """The bytes that CuPy would hand to the driver."""
    if isinstance(argument, DeviceArray):
        assert argument._data.flags.c_contiguous and argument.device.id == current_device()
        return np.uint64(argument._data.ctypes.data).tobytes()
    assert isinstance(argument, np.generic), "a Python number would go as 64 bits"
    return argument.tobytes()


def _empty(shape, dtype):
    return DeviceArray(np.full(shape, np.nan, dtype))


def make_module():
    if not sys.platform.startswith("linux"):
        pytest.skip("the CUDA stand-in needs Linux's ucontext")
    module = types.ModuleType("cupy")
    module.__version__ = "0"
    module.devices, module.launches, module.edit_source = 1, [], lambda code: code
    module.ndarray, module.empty = DeviceArray, _empty
    module.asarray = lambda values: DeviceArray(np.array(values))
    module.zeros = lambda shape, dtype: DeviceArray(np.zeros(shape, dtype))
    module.RawKernel = lambda code, name, options: RawKernel(module, code, name, options)
    module.cuda = types.SimpleNamespace(
        Device=Device,
        get_current_stream=lambda: types.SimpleNamespace(synchronize=lambda: None),
        runtime=types.SimpleNamespace(
            getDeviceCount=lambda: module.devices,
            getDevice=current_device,
            getDeviceProperties=lambda _: {"name": b"stand-in", "multiProcessorCount": 1},
        ),
    )
    return module
