"""The cuda backend, which runs the kernels on an NVIDIA GPU through cupy.RawKernel."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .._errors import BackendError
from .base import Backend, kernel_digest, kernel_folder
from .gpus import build_failure, device_count, import_cupy, on_device
from .job import Job, Kernel
from .launches import LaunchSizer
from .packing import PARKING_SCALARS, as_argument, pack_launch

BLOCK = 256  # threads
BLOCKS_PER_PROCESSOR = 8
SHARED_BYTES = 48 * 1024  # the shared memory that a block may have
MOST_SUMS = 1024  # the 64-bit sums that a block may keep in shared memory
# A kernel with work refill runs on few blocks, so that each thread has many particles to take in
# turn. REFILL_DEPTH is the most that a thread is given.
REFILL_BLOCKS_PER_PROCESSOR, REFILL_DEPTH = 2, 256
_NULL = np.uint64(0)  # in place of an array


def compile_options(kernel: Kernel) -> tuple[str, ...]:
    """Return the options with which NVRTC compiles a kernel."""
    # CuPy's disk cache ignores included headers, so their hash goes in as an option.
    options = (
        f"-I{kernel_folder()}",
        f"-DGPURDM_SOURCES=h{kernel_digest(kernel.header)[:16]}",
        f"-DGPURDM_BLOCK={BLOCK}",
        *kernel.defines,
    )
    # If the compiler may not fuse multiply-adds itself, it rounds every copy of a formula alike.
    return (*options, "--prec-sqrt=false", "--prec-div=false", "--fmad=false")


def _shared_memory(job: Job) -> tuple[dict[str, int], int]:
    """Return which counters each block keeps in shared memory, and the bytes that it then needs.

    The first is given as members of the Launch in kernels/core/launch.h. The histogram's bins are
    kept there only if they all fit.
    """
    kernel, itemsize = job.kernel, np.dtype(job.kernel.precision).itemsize
    used = kernel.compaction * BLOCK * kernel.compaction_scalars * itemsize
    sums, bins = min(job.first_bin, MOST_SUMS), job.counters - job.first_bin
    used += 8 * sums
    bins = bins if used + 4 * bins <= SHARED_BYTES else 0
    return {"sums": sums, "first_shared": job.first_bin, "shared": bins}, used + 4 * bins


class CudaBackend(Backend):
    """Runs jobs on one GPU, and keeps the latest job's arrays in its memory."""

    name = "cuda"

    def __init__(self, device: int = 0) -> None:
        device_count()
        self.library, self.device = import_cupy(), device
        with self.in_use():
            properties = self.library.cuda.runtime.getDeviceProperties(device)
            self.library.empty(1, np.float32)  # a busy or broken card fails here
        self.description = properties["name"].decode()
        self._capability = 10 * properties["major"] + properties["minor"]
        self._processors = properties["multiProcessorCount"]
        self.smallest_range = self._processors * BLOCKS_PER_PROCESSOR * BLOCK
        self._kernels: dict[tuple[str, ...], Any] = {}
        self._speeds: dict[str, float] = {}  # the seconds for a unit of cost, by series of jobs
        self._loaded: tuple[str, list[Any], LaunchSizer] | None = None  # of the latest job
        # By the id of a host array: that array, which keeps the id in use, and its device copy.
        self._copies: dict[int, tuple[np.ndarray, Any]] = {}

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this GPU the current one, and turn its failures into a BackendError."""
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
        with self.in_use():
            for each in (kernel, *kernel.companions):
                self._kernel(each)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        with self.in_use():
            return self.library.empty(shape, dtype)

    def upload(self, values: np.ndarray) -> Array:
        with self.in_use():
            return self.library.asarray(np.ascontiguousarray(values))

    def download(self, array: Array) -> np.ndarray:
        with self.in_use():
            return array.get()

    def write(self, array: Array, index: object, values: np.ndarray) -> None:
        parts = index if isinstance(index, tuple) else (index,)
        own = tuple(self.upload(part) if isinstance(part, np.ndarray) else part for part in parts)
        with self.in_use():
            array[own] = self.upload(values.astype(array.dtype, copy=False))

    def add_to(self, counters: Array, job: Job, first: int, count: int, contended: bool) -> None:
        """Run a range in as many launches as it takes to keep each one short.

        The range is cut into batches of particles, and a batch's path into runs of segments.
        Between two launches of a batch, its particles are parked in device memory.
        """
        cupy, segments = self.library, len(job.costs)
        shared, shared_bytes = _shared_memory(job)
        with self.in_use():
            arrays, sizer = self._load(job)
            given = job.fields_of(first, count)
            fields = [cupy.asarray(field) for field in given]
            for start, batch in sizer.batches(count):
                done, parked = 0, None
                own = [each if each.shape[-1] == 1 else each[..., start:] for each in fields]
                while done < segments:
                    end = sizer.end_segment(done, batch)
                    if parked is None and (end < segments or job.kernel.refill):
                        parked = cupy.empty(batch * PARKING_SCALARS, job.kernel.precision)
                    launch = pack_launch(
                        job.seed,
                        [(field.data.ptr, field) for field in own],
                        first=first + start,
                        count=batch,
                        first_segment=done,
                        end_segment=end,
                        segments=segments,
                        parked=0 if parked is None else parked.data.ptr,
                        **shared,
                    )
                    arguments = (
                        as_argument(launch),
                        job.params,
                        counters if counters.size else _NULL,
                        *arrays,
                    )
                    seconds = self._timed(job.kernel, batch, arguments, shared_bytes)
                    sizer.add_timing(done, end, batch, seconds)
                    done = end
            if fields and fields[0] is not given[0]:
                given[0][...] = fields[0].get()
            if job.series:
                self._speeds[job.series] = sizer.seconds_per_cost

    def _load(self, job: Job) -> tuple[list[Any], LaunchSizer]:
        """Return a job's device arrays and the sizer of its launches, which are made only once."""
        loaded = self._loaded
        if loaded is None or loaded[0] != job.token:
            self._loaded = loaded = None  # frees the last job's arrays before more are made
            given = *job.arrays, *job.load_arrays(self)
            # Successive jobs often share their largest arrays.
            kept = {id(each): self._copies[id(each)] for each in given if id(each) in self._copies}
            self._copies = kept
            for each in given:
                if isinstance(each, np.ndarray) and id(each) not in kept:
                    kept[id(each)] = each, self.library.asarray(each.view(np.uint8))
            arrays = [kept[id(each)][1] if id(each) in kept else each for each in given]
            arrays += [_NULL] * (4 - len(arrays))
            fewest, full = self._processors * BLOCK, self._blocks(job.kernel) * BLOCK
            most = full * REFILL_DEPTH if job.kernel.refill else None
            sizer = LaunchSizer(job.costs, fewest, most or full, most, self._speeds.get(job.series))
            self._loaded = loaded = job.token, arrays, sizer
        return loaded[1:]

    def _blocks(self, kernel: Kernel) -> int:
        """Return the number of blocks with which a kernel fills the GPU."""
        each = REFILL_BLOCKS_PER_PROCESSOR if kernel.refill else BLOCKS_PER_PROCESSOR
        return self._processors * each

    def _timed(self, kernel: Kernel, count: int, arguments: tuple, shared_bytes: int) -> float:
        """Launch a kernel on `count` particles, wait for it, and return the seconds it took."""
        blocks, built = min(-(-count // BLOCK), self._blocks(kernel)), self._kernel(kernel)
        began = time.perf_counter()
        built((blocks,), (BLOCK,), arguments, shared_mem=shared_bytes)
        self.library.cuda.get_current_stream().synchronize()
        return time.perf_counter() - began

    def _kernel(self, kernel: Kernel) -> Any:
        """Return the cupy.RawKernel of a kernel, which is compiled at its first use."""
        options = compile_options(kernel)
        if options not in self._kernels:
            source = (kernel_folder() / "cuda.cu").read_text()
            built = self.library.RawKernel(source, "gpurdm_launch", options=options)
            try:
                built.compile()
            except Exception as error:  # CuPy's compile, NVRTC and driver errors share no base
                raise BackendError(build_failure(error, self._capability)) from None
            self._kernels[options] = built
        return self._kernels[options]
