"""The kernels on an NVIDIA GPU, through cupy.RawKernel."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import BackendError
from .._plan.jobs import Advance, Walk
from .._plan.layout import PARKING_SCALARS, Packed, pack_advance, pack_philox, pack_walk
from .._plan.schedule import steps_per_launch
from .._plan.variant import Variant
from .base import Backend, kernel_digest, kernel_folder

BLOCK = 256
BLOCKS_PER_PROCESSOR = 8
SHARED_BINS = 8192  # 32 KiB of the 48 that a block may have
# A display's watchdog ends a launch after about 2 s, and Ctrl-C waits for the launch to end.
LAUNCH_SECONDS = 0.1
FIRST_LAUNCH_WORK = 2**26  # particles x steps x cells that a step may cross
_LARGEST_BATCH = 2**30


def compile_options(variant: Variant) -> tuple[str, ...]:
    # CuPy's disk cache ignores included headers, so their hash goes in as an option.
    options = (
        f"-I{kernel_folder()}",
        f"-DGPURDM_SOURCES=h{kernel_digest()[:16]}",
        *variant.defines,
    )
    return (*options, "--prec-sqrt=false", "--prec-div=false")


def _import_cupy() -> Any:
    home = Path(os.path.expanduser("~"))
    if "CUPY_CACHE_DIR" not in os.environ and not os.access(home, os.W_OK):
        os.environ.setdefault("CUPY_CACHE_IN_MEMORY", "1")
    try:
        import cupy
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = (
            "is not installed"
            if absent
            else f"does not import ({' '.join(str(error).split())[:200]})"
        )
        raise BackendError(
            f"CuPy {cause}. With an NVIDIA GPU, install gpurdm's extra `cuda12` or `cuda13`, "
            "whichever version `nvidia-smi` shows.",
            absent,
        ) from None
    return cupy


def device_count() -> int:
    cupy = _import_cupy()
    try:
        count, cause = cupy.cuda.runtime.getDeviceCount(), "none is visible"
    except RuntimeError as error:
        count, cause = 0, str(error)
    if count == 0:
        raise BackendError(
            f"CuPy finds no NVIDIA GPU ({cause}). Check that `nvidia-smi` lists one, and that its "
            "driver supports the installed CuPy's CUDA version.",
            absent=True,
        )
    return count


@dataclass
class _Loaded:
    """A job's tables on the device, and how much of it fits in one launch."""

    job: object
    variant: Variant
    packed: Packed
    tables: Any
    segments: Any
    work: float


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, device: int | None = None) -> None:
        device_count()
        self._cupy = _import_cupy()
        runtime = self._cupy.cuda.runtime
        try:
            self.device = runtime.getDevice() if device is None else device
            properties = runtime.getDeviceProperties(self.device)
        except RuntimeError as error:
            raise BackendError(f"the GPU does not answer ({error}). Check `nvidia-smi`.") from None
        self.description = properties["name"].decode()
        self._blocks = properties["multiProcessorCount"] * BLOCKS_PER_PROCESSOR
        self.smallest_range = self._blocks * BLOCK
        self._kernels: dict[tuple[str, ...], Any] = {}
        self._loaded: _Loaded | None = None

    def prepare(self, variant: Variant) -> None:
        with self._cupy.cuda.Device(self.device):
            self._kernel(variant)

    def philox(
        self,
        variant: Variant,
        seed: int,
        first: int,
        count: int,
        index: int,
        purpose: int,
        blocks: int,
    ) -> np.ndarray:
        with self._cupy.cuda.Device(self.device):
            loaded = self._load(
                None, variant, pack_philox(variant.precision, seed, index, purpose, blocks)
            )
            words = self._cupy.zeros((count, 4), np.uint32)
            self._launch(loaded, loaded.packed.for_range(first, count), words, 0)
            return words.get()

    def advance(self, job: Advance, z: Any, first: int) -> None:
        cells, stride = job.column.cell_count, steps_per_launch(job.column.cell_count)
        with self._cupy.cuda.Device(self.device):
            loaded = self._load(job, job.variant, pack_advance(job))
            on_host = isinstance(z, np.ndarray)
            for start, count in self._batches(loaded, len(z), min(job.steps, stride) * cells):
                heights = z[start : start + count]
                heights = self._cupy.asarray(heights) if on_host else heights
                # Fixed cuts: a table's state is rounded to z at each, so timing must not move them.
                for done in range(0, job.steps, stride):
                    steps = min(stride, job.steps - done)
                    params = loaded.packed.for_range(
                        first + start, count, first_step=job.first_step + done, steps=steps
                    )
                    self._launch(loaded, params, heights, steps * cells)
                if on_host:
                    z[start : start + count] = heights.get()

    def walk(self, walk: Walk, first: int, count: int) -> np.ndarray:
        histogram, size = walk.offsets["histogram"], walk.offsets["end"]
        shared_bins = size - histogram if size - histogram <= SHARED_BINS else 0
        # Segment n ends at costs[n + 1]; the extra 8 stands for its tally.
        costs = np.append(0, np.cumsum(walk.segments["work"] * walk.most_cells + 8))
        with self._cupy.cuda.Device(self.device):
            loaded = self._loaded
            if loaded is None or loaded.job != walk.token:
                loaded = self._loaded = self._load(walk.token, walk.variant, pack_walk(walk))
            words = self._cupy.zeros(size, np.uint64)
            for start, batch in self._batches(loaded, count, costs[-1]):
                done, parked = 0, None
                while done < len(walk.segments):
                    affordable = costs[done] + loaded.work / max(batch, self.smallest_range)
                    end = max(int(np.searchsorted(costs, affordable, "right")) - 1, done + 1)
                    if end < len(walk.segments) and parked is None:
                        parked = self._cupy.empty(batch * PARKING_SCALARS, walk.variant.precision)
                    params = loaded.packed.for_range(
                        first + start,
                        batch,
                        first_segment=done,
                        end_segment=end,
                        shared_bins=shared_bins,
                    )
                    self._launch(loaded, params, words, costs[end] - costs[done], parked)
                    done = end
            return words.get()

    def _batches(self, loaded: _Loaded, count: int, cost: float) -> Iterator[tuple[int, int]]:
        """As many particles as one launch can take all the way, or else enough to fill the GPU."""
        start = 0
        while start < count:
            waves = max(int(loaded.work / max(cost, 1) / self.smallest_range), 1)
            batch = min(waves * self.smallest_range, count - start, _LARGEST_BATCH)
            yield start, batch
            start += batch

    def _load(self, job: object, variant: Variant, packed: Packed) -> _Loaded:
        tables, segments = (
            self._cupy.asarray(array) for array in (packed.tables, packed.segments.view(np.uint8))
        )
        return _Loaded(job, variant, packed, tables, segments, FIRST_LAUNCH_WORK)

    def _launch(
        self, loaded: _Loaded, params: np.ndarray, results: Any, cost: float, parked: Any = None
    ) -> None:
        kernel, count = self._kernel(loaded.variant), int(params["count"])
        blocks = min(-(-count // BLOCK), self._blocks)
        arguments = (
            params[()],
            loaded.tables,
            loaded.segments,
            results,
            np.uint64(0) if parked is None else parked,
        )
        began = time.perf_counter()
        kernel((blocks,), (BLOCK,), arguments, shared_mem=4 * int(params["shared_bins"]))
        self._cupy.cuda.get_current_stream().synchronize()
        seconds = max(time.perf_counter() - began, 1e-6)
        # Growth is limited, since later segments may cross more cells than these did.
        work = max(count, self.smallest_range) * cost
        loaded.work = min(work * LAUNCH_SECONDS / seconds, max(4 * work, loaded.work))

    def _kernel(self, variant: Variant) -> Any:
        options = compile_options(variant)
        if options not in self._kernels:
            source = (kernel_folder() / "cuda.cu").read_text()
            kernel = self._cupy.RawKernel(source, "gpurdm_launch", options=options)
            try:
                kernel.compile()
            except Exception as error:  # CuPy's compile, NVRTC and driver errors share no base
                raise BackendError(
                    f"CuPy could not build the kernel ({type(error).__name__}). Reinstall gpurdm's "
                    f"extra `cuda12` or `cuda13` to match the driver.\n{str(error)[:3000]}"
                ) from None
            self._kernels[options] = kernel
        return self._kernels[options]
