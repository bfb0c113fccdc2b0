"""Builds and checks the output times and the bin edges that a case asks for."""

import numpy as np

from .. import _limits
from .._errors import InputError
from .sections import AxisSection, EvenTimes


def output_times(given: list[float] | EvenTimes | None) -> np.ndarray | None:
    """Return the output times, from a list or from `every` and `until`, or None if not given."""
    if not isinstance(given, EvenTimes):
        return None if given is None else rising("output.times", given)
    count = given.until / given.every * (1 + 1e-12)  # the slack keeps 0.3 / 0.1 at three
    if count < 1:
        raise InputError(
            f"output.times.until ({given.until:g}) must be at least every ({given.every:g})"
        )
    _limits.require("the length of output.times", count - 1, _limits.OUTPUT_TIMES)
    # As they would be typed, so that three times 0.3 is 0.9.
    return np.array([float(f"{given.every * n:.15g}") for n in range(1, int(count) + 1)])


def axis_edges(name: str, axis: AxisSection | None) -> np.ndarray | None:
    """Return the bin edges of an axis that `axis_size` has checked, or None if there is none."""
    if axis is None:
        return None
    if axis.edges:
        return rising(f"output.{name}.edges", axis.edges)
    assert axis.min is not None and axis.max is not None and axis.bins is not None
    if axis.min >= axis.max:
        raise InputError(f"output.{name}.max ({axis.max:g}) must be above min ({axis.min:g})")
    if axis.log and axis.min <= 0:
        raise InputError(f"output.{name}.min must be positive when log = true, not {axis.min:g}")
    spacing = np.geomspace if axis.log else np.linspace
    return rising(f"output.{name}", spacing(axis.min, axis.max, axis.bins + 1))


def rising(name: str, values: list[float] | np.ndarray) -> np.ndarray:
    """Return the values of the key `name` as an array, if they strictly increase."""
    array = np.array(values, float)
    if (np.diff(array) <= 0).any():
        at = int(np.argmax(np.diff(array) <= 0))
        raise InputError(f"{name} must rise, but {array[at + 1]:g} follows {array[at]:g}")
    return array


def span(name: str, values: list[float] | None) -> tuple[float, float]:
    """Return (low, high) from a list of two values, or of one for both. None gives (0, 0)."""
    low, high = (values[0], values[-1]) if values else (0.0, 0.0)
    if low > high:
        raise InputError(f"{name} is a range [low, high], but {low:g} is above {high:g}")
    return low, high


def axis_size(name: str, axis: AxisSection, takes_points: bool = False) -> int:
    """Check that an axis has one consistent set of keys, and return its number of bins.

    With `takes_points`, it may list points under `at` in place of bins.
    """
    given = axis.model_fields_set
    if given == {"at"} and axis.at:
        if not takes_points:
            raise InputError(
                f"output.{name}.at is only for x in a case with no times; give bins or edges"
            )
        return len(axis.at)
    if given == {"edges"} and axis.edges:
        if len(axis.edges) < 2:
            raise InputError(f"output.{name}.edges needs at least two edges")
        bins = len(axis.edges) - 1
    elif given - {"log"} == {"min", "max", "bins"} and axis.bins:
        bins = axis.bins
    else:
        raise InputError(
            f"output.{name} takes min, max and bins (and log), or edges alone; "
            f"it has {', '.join(sorted(given)) or 'none of them'}"
        )
    _limits.require(f"output.{name}.bins", bins, _limits.AXIS_BINS)
    return bins


def window_length(average: float | None, times: np.ndarray | None) -> float | None:
    """Return the length of a mean's window. One that rounding would close is kept just open."""
    return average if times is None or not average else max(average, 1e-12 * float(times.max()))
