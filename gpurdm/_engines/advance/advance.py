"""The public function: its arguments, and the arrays that it returns."""

import contextlib
import math
from typing import Any

import numpy as np

from gpurdm import _limits
from gpurdm._backends import backend_name, thread_count
from gpurdm._backends.cuda import CudaBackend
from gpurdm._backends.gpus import on_device
from gpurdm._case.sections import make_seed
from gpurdm._errors import InputError, number, positive, warn, whole
from gpurdm._execution.pools import LocalPool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally
from gpurdm._mixing.curve import Polynomial
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm._mixing.schemes import DEFAULT, make_scheme
from gpurdm._mixing.walls import check_walls
from gpurdm._quantities import in_si
from gpurdm._readers import is_xarray

from .job import Call

_LAST_STEP = 2**32 - 2  # steps are counted in one Philox word


def advance(
    z: Any,
    K: Any,
    dt: float,
    steps: int = 1,
    scheme: str = DEFAULT,
    seed: int | None = None,
    first_step: int = 0,
    bottom: float | None = None,
    top: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    **scheme_options: int,
) -> Any:
    """The heights z after `steps` steps of length dt: a new array of z's kind and precision.

    Element i is particle number i, and step n uses the same random words however the steps are
    grouped into calls. In a loop, therefore, keep the seed and count up `first_step`. Step n
    starts at the time n dt, which matters only for a K that changes in time.

    The walls default to the ends of a bounded profile, otherwise to a floor at 0 and no top.
    The options are `m` and `uniforms` for ermak-nasstrom, and `m` and `terms` for double-block.
    """
    diffusivity = Diffusivity.from_file(K) if is_xarray(K) else K
    if not isinstance(diffusivity, Diffusivity):
        raise InputError(f"K must be a gpurdm.Diffusivity, not {K!r:.60}")
    chosen = make_scheme(scheme, scheme_options)
    if chosen.eddy_step:
        raise InputError(f"the scheme {chosen.name!r} sets its own steps, so it is only for `run`")
    dt, steps = positive("dt", in_si("dt", dt, "s")), whole("steps", steps, 0, _limits.STEPS)
    first_step = whole("first_step", first_step, 0, _LAST_STEP - steps)
    name, workers, seed = backend_name(backend), thread_count(threads), make_seed(seed)
    diffusivity._require_times(first_step * dt, (first_step + steps) * dt, "dt and steps")
    bottom, top = _wall("bottom", bottom), _wall("top", None if top == math.inf else top)
    curve = diffusivity._curve
    walls = check_walls(curve, (diffusivity.bottom, diffusivity.top), bottom, top)

    on_gpu = type(z).__module__.partition(".")[0] == "cupy"
    with on_device(z.device.id) if on_gpu else contextlib.nullcontext():
        result = _copy(z, on_gpu)
        if result.size == 0:
            return result
        call = Call(curve, walls, chosen, seed, dt, first_step, steps)
        start = _extent(result, walls)
        if warning := call.warning():
            warn(warning)
        stays = on_gpu and name in ("auto", "cuda")
        heights = result.get() if on_gpu and not stays else result
        gpu, pool = CudaBackend(z.device.id) if stays else None, None
        with contextlib.ExitStack() as closing:
            for job in call.jobs(heights.reshape(-1), start):
                if gpu:
                    gpu.launch(job, 0, result.size)
                    continue
                pool = pool or closing.enter_context(
                    contextlib.closing(LocalPool(name, job.kernel, workers))
                )
                fill(pool, job, Tally.empty(0), result.size)
        if heights is not result:
            result.set(heights)
        if isinstance(curve, Polynomial) and math.isfinite(walls[1]):
            result.clip(None, walls[1], out=result)  # floor + height can round past the top
        return result


def _wall(name: str, value: float | None) -> float | None:
    return None if value is None else number(name, value)


def _copy(z: Any, on_gpu: bool) -> Any:
    if np.ma.is_masked(z):
        raise InputError("z has masked values; pass only the particles that have a height")
    try:
        array = z if on_gpu else np.asarray(z)
    except ValueError:
        raise InputError("z must be an array of heights, with rows of one length") from None
    if array.dtype.kind not in "fiu" or (
        array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8)
    ):
        raise InputError(f"z must be float32 or float64, not {array.dtype}")
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return array.astype(np.float32 if single else np.float64, order="C", copy=True)


def _extent(z: Any, walls: tuple[float, float]) -> tuple[float, float]:
    low, high = float(z.min()), float(z.max())
    # A wall counts as far out as z's own precision rounds it.
    floor = min(walls[0], float(z.dtype.type(walls[0])))
    top = max(walls[1], float(z.dtype.type(walls[1])))
    if not (floor <= low and high <= min(top, _limits.LENGTH)):
        flat = z.reshape(-1)
        index = int(((flat >= floor) & (flat <= min(top, _limits.LENGTH))).argmin())
        value = float(flat[index])
        cause = f"is outside the walls (bottom {walls[0]:.10g}, top {walls[1]:.10g})"
        cause = cause if abs(value) <= _limits.LENGTH else "is not a finite height"
        raise InputError(f"z[{index}] = {value:.10g} {cause}")
    return min(max(low, walls[0]), walls[1]), max(min(high, walls[1]), walls[0])
