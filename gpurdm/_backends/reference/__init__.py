"""A second, plain statement of the physics in NumPy: the tests' reference and the last fallback.

It draws the same random words as the kernels, and always computes in float64.
"""

import numpy as np

from ..._plan.jobs import Advance, Walk
from ..._plan.variant import Variant
from ..base import Backend
from .column import Profile, Stack
from .random import STEP, Stream
from .schemes import Stepper
from .walk import walk_range

_BATCH = 32_768


class NumpyBackend(Backend):
    name = "numpy"
    description = f"NumPy {np.__version__}"
    smallest_range = 8192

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
        stream = Stream.of_range(seed, first, count)
        digest = np.zeros((4, count), np.uint32)
        for block in range(blocks):
            digest ^= stream.block(index + block, purpose)
        return digest.T

    def advance(self, job: Advance, z: np.ndarray, first: int) -> None:
        profile, stepper = Profile(Stack([job.column])), Stepper(job.variant.scheme)
        for start in range(0, len(z), _BATCH):
            part = z[start : start + _BATCH]
            stream = Stream.of_range(job.seed, first + start, len(part))
            heights = np.clip(part.astype(float), profile.floor, profile.top)
            dt = np.full(len(part), job.dt)
            for variates in stepper.draws(stream, job.first_step, job.steps, STEP):
                heights = stepper.step(profile, heights, dt, variates, None)
            part[:] = profile.rounded(heights, part.dtype)

    def walk(self, walk: Walk, first: int, count: int) -> np.ndarray:
        words = np.zeros(walk.offsets["end"], np.uint64)
        for start in range(0, count, _BATCH):
            walk_range(walk, first + start, min(_BATCH, count - start), words)
        return words
