"""Tells from the shape of K alone whether a dt is too long, for `advance`, which runs no trial."""

import math
from functools import lru_cache

import numpy as np

from gpurdm._mixing.advice import too_long, unseen_jumps
from gpurdm._mixing.brink import find_brink
from gpurdm._mixing.cells import Cells
from gpurdm._mixing.curve import Curve, Table
from gpurdm._mixing.fitting import SPACING, Radius
from gpurdm._mixing.schemes import Scheme

_ALLOWED = 0.02


@lru_cache(maxsize=64)  # a caller's loop asks at every step
def step_warning(
    curve: Curve,
    frame: int,
    walls: tuple[float, float],
    scheme: Scheme,
    dt: float,
    settling: float | None = None,
) -> str | None:
    """For the K of one of its times, between two walls. With `settling`, it is a particle's own
    column, which is not fitted to the step."""
    table = curve.thinned.between(*walls)
    table = Table(table.z, table.k[frame : frame + 1])
    if reason := unseen_jumps(scheme, table):
        return reason
    cells = Cells.of(table, table.k)
    if not scheme.follows_k:
        # A local scheme misplaces a share of a mixed tracer of about dt / (4 depth) times the total
        # change in K's slope.
        slopes = (cells.high - cells.low)[0] / cells.widths
        rate = np.abs(np.diff(slopes, prepend=0, append=0)).sum() / (4 * (walls[1] - walls[0]))
        if dt * rate <= _ALLOWED / 2:
            return None
        size = f"It may misplace {min(dt * rate, 1):.0%} of a mixed tracer."
        return too_long(scheme, dt, _ALLOWED / 10 / rate, False, size)
    if np.ptp(table.k) == 0:
        return None
    radius, steps = Radius(cells, 0), dt / 4.0 ** np.arange(24)
    # A step far past the mixing time is no better than a shorter one.
    found = []
    for step in steps:
        found.append(_geodesic_error(radius, step))
        if settling is not None:
            found[-1] = max(found[-1], _neck_error(cells, radius, step, settling))
        if step < 0.01 * radius.s[-1] ** 2 and found[-1] <= _ALLOWED / (
            10 if max(found) > _ALLOWED else 1
        ):
            break
    errors = np.maximum.accumulate(found[::-1])[::-1]
    if errors[0] <= _ALLOWED:
        return None
    # The dt that is named is far under the limit, since a young cloud's error is larger.
    size = f"The amount that crosses a bend may be off by {min(errors[0], 1):.0%} or so."
    return too_long(
        scheme, dt, float(steps[np.argmax(np.append(errors[:-1], 0) <= _ALLOWED / 10)]), False, size
    )


def _geodesic_error(radius: Radius, dt: float) -> float:
    """The filter that would fit K to this step shows what resistance the step adds. That counts
    against the path to the nearer wall, which sets how soon material meets the bend."""
    spacing = SPACING * math.sqrt(dt)
    corners = radius.s[:: max(len(radius.s) // 100, 1)]
    s = np.concatenate(
        [
            np.linspace(0, radius.s[-1], 200),
            *(corners + shift * spacing for shift in (-1, -0.5, 0, 0.5, 1)),
        ]
    )
    s = np.unique(np.clip(s, 0, radius.s[-1]))
    middle = (s[1:] + s[:-1]) / 2
    cell = np.clip(np.searchsorted(radius.s, middle, "right") - 1, 0, len(radius.low) - 1)
    start, end = radius.ends(cell)
    wall = np.minimum(middle - start, end - middle)
    change = np.abs(1 - 1 / radius.filter_ratio(middle, cell, spacing))
    bends = float((change * np.diff(s) * wall / (wall + 2 * spacing) ** 2).sum())
    # A wall that K slopes towards is a bend too.
    tilt = np.ptp([radius.low[0], radius.high[-1]]) / max(
        radius.low.max(), radius.high.max(), 1e-300
    )
    return bends + tilt * min(dt / radius.s[-1] ** 2, 1) / 2


def _neck_error(cells: Cells, radius: Radius, dt: float, settling: float) -> float:
    """Flights pass a neck at the rate sqrt(K / pi dt), however short it is. That resistance counts
    against the true one as far as the nearer wall, or against what settling carries through."""
    r = np.minimum(radius.high[:-1], radius.low[1:])
    necks = np.flatnonzero((r > 0) & (r <= radius.low[:-1]) & (r <= radius.high[1:]))
    if not len(necks):
        return 0.0
    s, spacing = radius.s[necks + 1], SPACING * math.sqrt(dt)
    sides = (np.maximum(radius.at(s + way * spacing, necks), r[necks]) for way in (-1, 1))
    extra = 0.6 * math.sqrt(dt) * sum(1 / r[necks] - 1 / side for side in sides)
    path = np.append(0, np.cumsum(1 / np.maximum(cells.conductances[0], 1e-12)))
    z, ends = cells.nodes[necks + 1], cells.nodes[[0, -1]]
    reach = np.minimum(z - ends[0], ends[1] - z) / 2
    true = np.interp(z + reach, cells.nodes, path) - np.interp(z - reach, cells.nodes, path)
    # The cells beside a neck hold most of their resistance next to it.
    true = np.maximum(true, (path[necks + 2] - path[necks]) / 2)
    if settling:
        layers = cells.nodes[None, :-1], cells.nodes[None, 1:], cells.low, cells.high
        in_flight = (z - find_brink(layers, settling, dt)) * settling < 0
        true = np.where(in_flight, np.minimum(true, 1 / abs(settling)), true)
    return float((extra / np.maximum(extra + true, 1e-300)).max())
