"""The kernels on an NVIDIA GPU, through cupy.RawKernel."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._contract import Job, Kernel
from .._errors import BackendError
from .base import Backend, kernel_digest, kernel_folder
from .gpus import build_failure, device_count, import_cupy, on_device
from .launches import Launches
from .packing import pack_launch

BLOCK = 256
BLOCKS_PER_PROCESSOR = 8
SHARED_WORDS = 8192  # 32 KiB of the 48 that a block may have
PARKING_SCALARS = 32  # kernels/core/packs_cuda.h asserts that a particle fits


def compile_options(kernel: Kernel) -> tuple[str, ...]:
    # CuPy's disk cache ignores included headers, so their hash goes in as an option.
    options = (
        f"-I{kernel_folder()}",
        f"-DGPURDM_SOURCES=h{kernel_digest()[:16]}",
        *kernel.defines,
    )
    return (*options, "--prec-sqrt=false", "--prec-div=false")


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, device: int = 0) -> None:
        device_count()
        self._cupy, self.device = import_cupy(), device
        with self._in_use():
            properties = self._cupy.cuda.runtime.getDeviceProperties(device)
            self._cupy.empty(1, np.float32)  # a busy or broken card fails here
        self.description = properties["name"].decode()
        self._capability = 10 * properties["major"] + properties["minor"]
        self._blocks = properties["multiProcessorCount"] * BLOCKS_PER_PROCESSOR
        self.smallest_range = self._blocks * BLOCK
        self._kernels: dict[tuple[str, ...], Any] = {}
        self._loaded: tuple[str, list[Any], Launches] | None = None  # of the latest job

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            with on_device(self.device):
                yield
        except BackendError:
            raise
        except (RuntimeError, MemoryError) as error:
            raise BackendError(
                f"GPU {self.device} failed ({error}). `nvidia-smi` shows whether it is busy or "
                "full, and CUDA_VISIBLE_DEVICES picks others."
            ) from None

    def prepare(self, kernel: Kernel) -> None:
        with self._in_use():
            self._kernel(kernel)

    def launch(self, job: Job, first: int, count: int) -> np.ndarray:
        cupy, segments = self._cupy, len(job.costs)
        busy = job.counters - job.first_busy
        shared = busy if busy <= SHARED_WORDS else 0
        with self._in_use():
            arrays, launches = self._load(job)
            counters = cupy.zeros(max(job.counters, 1), np.uint64)
            given = job.fields_of(first, count)
            fields = [cupy.asarray(field) for field in given]
            for start, batch in launches.batches(count):
                done, parked = 0, None
                while done < segments:
                    end = launches.end(done, batch)
                    if end < segments and parked is None:
                        parked = cupy.empty(batch * PARKING_SCALARS, job.kernel.precision)
                    launch = pack_launch(
                        job.seed,
                        [(field[..., start:].data.ptr, field.strides) for field in fields],
                        first=first + start,
                        count=batch,
                        first_segment=done,
                        end_segment=end,
                        segments=segments,
                        first_shared=job.first_busy,
                        shared=shared,
                        parked=0 if parked is None else parked.data.ptr,
                    )
                    # A struct goes as an array of no dimensions: CuPy 14.0 takes no such scalar.
                    seconds = self._timed(job.kernel, launch, job.params, counters, *arrays)
                    launches.took(done, end, batch, seconds)
                    done = end
            if fields and fields[0] is not given[0]:
                given[0][...] = fields[0].get()
            return counters.get()[: job.counters]

    def _load(self, job: Job) -> tuple[list[Any], Launches]:
        if self._loaded is None or self._loaded[0] != job.token:
            arrays = [self._cupy.asarray(array.view(np.uint8)) for array in job.arrays]
            arrays += [np.uint64(0)] * (4 - len(arrays))
            fewest = self.smallest_range // BLOCKS_PER_PROCESSOR
            self._loaded = job.token, arrays, Launches(job.costs, fewest, self.smallest_range)
        return self._loaded[1:]

    def _timed(self, kernel: Kernel, launch: np.ndarray, *arguments: Any) -> float:
        blocks, built = min(-(-int(launch["count"]) // BLOCK), self._blocks), self._kernel(kernel)
        began = time.perf_counter()
        built((blocks,), (BLOCK,), (launch, *arguments), shared_mem=4 * int(launch["shared"]))
        self._cupy.cuda.get_current_stream().synchronize()
        return time.perf_counter() - began

    def _kernel(self, kernel: Kernel) -> Any:
        options = compile_options(kernel)
        if options not in self._kernels:
            source = (kernel_folder() / "cuda.cu").read_text()
            built = self._cupy.RawKernel(source, "gpurdm_launch", options=options)
            try:
                built.compile()
            except Exception as error:  # CuPy's compile, NVRTC and driver errors share no base
                raise BackendError(build_failure(error, self._capability)) from None
            self._kernels[options] = built
        return self._kernels[options]
