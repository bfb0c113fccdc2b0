"""The kernels on an NVIDIA GPU, through cupy.RawKernel."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import BackendError
from .._plan.jobs import Advance, Walk
from .._plan.layout import PARKING_SCALARS, Packed, pack_advance, pack_philox, pack_walk
from .._plan.schedule import steps_per_launch
from .._plan.variant import Variant
from .base import Backend, kernel_digest, kernel_folder
from .gpus import build_failure, device_count, import_cupy, on_device
from .launches import Launches

BLOCK = 256
BLOCKS_PER_PROCESSOR = 8
SHARED_BINS = 8192  # 32 KiB of the 48 that a block may have


def compile_options(variant: Variant) -> tuple[str, ...]:
    # CuPy's disk cache ignores included headers, so their hash goes in as an option.
    options = (
        f"-I{kernel_folder()}",
        f"-DGPURDM_SOURCES=h{kernel_digest()[:16]}",
        *variant.defines,
    )
    return (*options, "--prec-sqrt=false", "--prec-div=false")


@dataclass
class _Loaded:
    """A job's tables on the device, and how much of it fits in one launch."""

    job: object
    variant: Variant
    packed: Packed
    tables: Any
    segments: Any
    launches: Launches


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
        self._loaded: _Loaded | None = None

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

    def prepare(self, variant: Variant) -> None:
        with self._in_use():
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
        with self._in_use():
            packed = pack_philox(variant.precision, seed, index, purpose, blocks)
            words = self._cupy.zeros((count, 4), np.uint32)
            loaded = self._load(None, variant, packed, np.ones(1))
            self._launch(loaded, packed.for_range(first, count), words)
            return words.get()

    def advance(self, job: Advance, z: Any, first: int) -> None:
        cells, stride = job.column.cell_count, steps_per_launch(job.column.cell_count)
        with self._in_use():
            cost = np.array([min(job.steps, stride) * cells])
            loaded = self._load(job, job.variant, pack_advance(job), cost)
            moved = self._cupy.asarray(z)
            for start, count in loaded.launches.batches(len(z)):
                # Fixed cuts: a table's state is rounded to z at each, so timing must not move them.
                for done in range(0, job.steps, stride):
                    steps = min(stride, job.steps - done)
                    params = loaded.packed.for_range(
                        first + start, count, first_step=job.first_step + done, steps=steps
                    )
                    seconds = self._launch(loaded, params, moved[start : start + count])
                    if done == 0:
                        loaded.launches.took(0, 1, count, seconds)
            if moved is not z:
                z[:] = moved.get()

    def walk(self, walk: Walk, first: int, count: int) -> np.ndarray:
        histogram, size = walk.offsets["histogram"], walk.offsets["end"]
        shared_bins = size - histogram if size - histogram <= SHARED_BINS else 0
        with self._in_use():
            loaded = self._loaded
            if loaded is None or loaded.job != walk.token:
                costs = walk.segments["work"] * walk.most_cells + 8  # 8 stands for the tally
                loaded = self._loaded = self._load(walk.token, walk.variant, pack_walk(walk), costs)
            words = self._cupy.zeros(size, np.uint64)
            for start, batch in loaded.launches.batches(count):
                done, parked = 0, None
                while done < len(walk.segments):
                    end = loaded.launches.end(done, batch)
                    if end < len(walk.segments) and parked is None:
                        parked = self._cupy.empty(batch * PARKING_SCALARS, walk.variant.precision)
                    params = loaded.packed.for_range(
                        first + start,
                        batch,
                        first_segment=done,
                        end_segment=end,
                        shared_bins=shared_bins,
                    )
                    loaded.launches.took(
                        done, end, batch, self._launch(loaded, params, words, parked)
                    )
                    done = end
            return words.get()

    def _load(self, job: object, variant: Variant, packed: Packed, costs: np.ndarray) -> _Loaded:
        tables, segments = (
            self._cupy.asarray(array) for array in (packed.tables, packed.segments.view(np.uint8))
        )
        launches = Launches(costs, self.smallest_range // BLOCKS_PER_PROCESSOR, self.smallest_range)
        return _Loaded(job, variant, packed, tables, segments, launches)

    def _launch(
        self, loaded: _Loaded, params: np.ndarray, results: Any, parked: Any = None
    ) -> float:
        """Returns the seconds that it took."""
        kernel = self._kernel(loaded.variant)
        blocks = min(-(-int(params["count"]) // BLOCK), self._blocks)
        # The struct goes as an array of no dimensions: CuPy 14.0 takes no scalar of its size.
        arguments = params, loaded.tables, loaded.segments, results
        began = time.perf_counter()
        kernel(
            (blocks,),
            (BLOCK,),
            (*arguments, np.uint64(0) if parked is None else parked),
            shared_mem=4 * int(params["shared_bins"]),
        )
        self._cupy.cuda.get_current_stream().synchronize()
        return time.perf_counter() - began

    def _kernel(self, variant: Variant) -> Any:
        options = compile_options(variant)
        if options not in self._kernels:
            source = (kernel_folder() / "cuda.cu").read_text()
            kernel = self._cupy.RawKernel(source, "gpurdm_launch", options=options)
            try:
                kernel.compile()
            except Exception as error:  # CuPy's compile, NVRTC and driver errors share no base
                raise BackendError(build_failure(error, self._capability)) from None
            self._kernels[options] = kernel
        return self._kernels[options]
