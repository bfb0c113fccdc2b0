"""A stand-in for the few CuPy calls that the cuda backend makes. It refuses all that CuPy 14 does,
and much that CuPy would let a GPU get wrong."""

import ctypes
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np

from gpurdm._backends import cache
from gpurdm._backends.compiler import find_compilers

HARNESS = Path(__file__).with_name("cuda_on_cpu.cpp")
_current = threading.local()
_one_launch_at_a_time = threading.Lock()


class CUDARuntimeError(RuntimeError):
    def __init__(self, status, text):
        super().__init__(text)
        self.status = status


def current_device():
    return getattr(_current, "id", 0)


def _on_device(function):
    """It takes numbers, and arrays of the current device, and gives such an array."""

    def unwrap(value):
        if isinstance(value, np.ndarray) and value.ndim:
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        if isinstance(value, tuple):
            return tuple(map(unwrap, value))
        return value.here if isinstance(value, DeviceArray) else value

    def wrapped(*arguments, **keys):
        keys = {name: unwrap(value) for name, value in keys.items()}
        return DeviceArray(np.asarray(function(*unwrap(arguments), **keys)))

    return wrapped


class DeviceArray:
    """Not a NumPy array, so that host code cannot touch it by accident."""

    __module__, __array_ufunc__, __hash__ = "cupy", None, None

    def __init__(self, data, device=None):
        self._data, self.device = data, device or types.SimpleNamespace(id=current_device())
        self.dtype, self.size, self.shape = data.dtype, data.size, data.shape
        self.strides, self.nbytes = data.strides, data.nbytes

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.here.ctypes.data)

    @property
    def here(self):
        """For work that launches a kernel."""
        if self.device.id != current_device():
            raise ValueError("The device where the array resides is different from the current one")
        return self._data

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, DeviceArray) for part in parts):
            return _on_device(np.ndarray.__getitem__)(self, key)
        return DeviceArray(np.asarray(self._data[key]), self.device)

    def __bool__(self):
        return bool(self._data)

    def __float__(self):
        return float(self._data)

    def __int__(self):
        return int(self._data)

    def get(self):
        sys.modules["cupy"].downloads.append(self._data.nbytes)
        return self._data.copy()

    @property
    def T(self):
        return DeviceArray(self._data.T, self.device)

    def reshape(self, shape):
        return DeviceArray(self._data.reshape(shape), self.device)


_OPERATORS = "lt le gt ge eq ne and or invert abs add sub rsub mul setitem"
for _name in (
    *("astype", "min", "max", "sum", "any", "all", "argmin", "argmax", "clip", "cumsum"),
    *(f"__{name}__" for name in _OPERATORS.split()),
):
    setattr(DeviceArray, _name, _on_device(getattr(np.ndarray, _name)))


class RawKernel:
    def __init__(self, module, code, name, options):
        assert name == "gpurdm_launch" and isinstance(options, tuple)
        assert not [option for option in options if option.startswith(("-O", "-ftz", "--ftz"))]
        self._module, self._code, self._options = module, code, options

    def compile(self):
        if self._module.capability < min(self._module.cuda.nvrtc.getSupportedArchs()):
            raise RuntimeError("nvrtc: error: invalid value for --gpu-architecture (-arch)")
        code = self._module.edit_source(self._code, self._options)
        options = [option for option in self._options if option[:2] in ("-I", "-D")]

        def build(target):
            source = target.with_suffix(".cu")
            source.write_text(code)
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-w", "-fwrapv", "-ffp-contract=off"]
            flags.append("-fvisibility=hidden")
            command = [*find_compilers()[0].command, *flags, f'-DKERNEL_FILE="{source}"']
            subprocess.run([*command, *options, HARNESS, "-o", target], check=True)

        self._library = cache.load(f"{code} {options} {HARNESS.read_text()}", build)

    def __call__(self, grid, block, args, shared_mem=0):
        assert grid[0] >= 1 and block[0] % 32 == 0 and block[0] <= 256 and shared_mem <= 48 * 1024
        packed = [_packed(argument) for argument in args]
        sizes = (ctypes.c_int * 16)()
        assert [len(data) for data in packed] == sizes[: self._library.parameter_sizes(sizes)]
        if current_device() in self._module.failing:
            raise CUDARuntimeError(214, "cudaErrorECCUncorrectable")
        self._module.launches.append(
            {"launch": args[0], "shared": shared_mem, "device": current_device()}
        )
        with _one_launch_at_a_time:
            pointers = (ctypes.c_char_p * len(packed))(*packed)
            status = self._library.launch(
                grid[0], block[0], shared_mem, pointers, self._module.errors
            )
        assert status == 0, {1: "threads diverged at a barrier", 2: "shared memory overran"}[status]


def _packed(argument):
    """The bytes that CuPy would hand to the driver."""
    if isinstance(argument, DeviceArray):
        assert argument.here.flags.c_contiguous
        return np.uint64(argument.here.ctypes.data).tobytes()
    if isinstance(argument, np.ndarray):
        if argument.size != 1:
            raise TypeError("Only numpy.ndarrays of size one can be passed by value")
        return argument.tobytes()
    assert isinstance(argument, np.generic), "a Python number would go as 64 bits"
    assert argument.nbytes < 64, "CuPy 14.0 takes no larger scalar"
    return argument.tobytes()


def make_module(devices=1):
    """Tests may set `devices`, `driver`, `capability`, and the sets `busy` and `failing`. If
    `edit_source` gives translated PTX, `errors` is one of ptx.ERRORS."""
    module = types.ModuleType("cupy")
    module.__version__, module.ndarray = "0", DeviceArray
    module.devices, module.driver, module.capability = devices, 13000, 80
    module.busy, module.failing, module.launches = set(), set(), []
    module.uploads, module.downloads = [], []  # the bytes of each copy
    module.edit_source, module.errors = lambda code, options: code, 0

    def device_count():
        if module.driver < 13000:
            raise CUDARuntimeError(35, "cudaErrorInsufficientDriver")
        if not module.devices:
            raise CUDARuntimeError(100, "cudaErrorNoDevice")
        return module.devices

    def set_device(number):
        if number in module.busy:  # since CUDA 12, this makes a context
            raise CUDARuntimeError(46, "cudaErrorDevicesUnavailable")
        _current.id = number

    def allocated(values):
        set_device(current_device())
        return DeviceArray(values)

    def properties(_):
        major, minor = divmod(module.capability, 10)
        return {"name": b"stand-in", "multiProcessorCount": 1, "major": major, "minor": minor}

    def asarray(values):
        if isinstance(values, DeviceArray):
            return values
        module.uploads.append(np.asarray(values).nbytes)
        return allocated(np.array(values))

    module.asarray, module.flatnonzero = asarray, _on_device(np.flatnonzero)
    module.empty = lambda shape, dtype: allocated(np.full(shape, np.nan, dtype))
    module.zeros = lambda shape, dtype: allocated(np.zeros(shape, dtype))
    module.full, module.arange, module.where = map(_on_device, (np.full, np.arange, np.where))
    module.RawKernel = lambda code, name, options: RawKernel(module, code, name, options)
    module.cuda = types.SimpleNamespace(
        get_current_stream=lambda: types.SimpleNamespace(synchronize=lambda: None),
        nvrtc=types.SimpleNamespace(getSupportedArchs=lambda: (75, 80), getVersion=lambda: (13, 0)),
        runtime=types.SimpleNamespace(
            getDeviceCount=device_count,
            getDevice=current_device,
            setDevice=set_device,
            driverGetVersion=lambda: module.driver,
            getDeviceProperties=properties,
        ),
    )
    return module


def install(devices):
    """In a Dask worker."""
    sys.modules["cupy"] = make_module(devices) if devices else None


def devices_used():
    return {launch["device"] for launch in getattr(sys.modules["cupy"], "launches", ())}
