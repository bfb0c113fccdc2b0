"""Represents each sensor as horizontal segments of a path. A point is a segment of no length."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gpurdm import _limits
from gpurdm._errors import InputError

from .schema import SensorSection, TowerSection

_RISE = 0.05  # of ln(z - d) along one segment. The error is of the order of its square.
_HIGHEST = 500.0


@dataclass(frozen=True, eq=False)
class Sensor:
    """A point sensor, or an open path through several points."""

    name: str
    points: np.ndarray  # x, y, and z above d

    @property
    def segments(self) -> np.ndarray:
        """The horizontal segments that stand for the path. Each row holds x and y at the segment's
        start, its z, the east and north components of its direction, and its length."""
        if len(self.points) == 1:
            return np.array([[*self.points[0], 1, 0, 0]])
        rows = []
        for start, end in itertools.pairwise(self.points):
            count = max(math.ceil(abs(math.log(end[2] / start[2])) / _RISE), 1)
            cuts = np.array([0.0, 1])
            if count > 1:
                cuts = (np.geomspace(start[2], end[2], count + 1) - start[2]) / (end[2] - start[2])
            ends, reach = start + cuts[:, None] * (end - start), math.dist(start[:2], end[:2])
            direction = (end - start)[:2] / reach if reach else (1, 0)
            rows += [
                [*near[:2], (near[2] + far[2]) / 2, *direction, reach * share]
                for near, far, share in zip(ends, ends[1:], np.diff(cuts), strict=False)
            ]
        return np.array(rows)

    @property
    def fractions(self) -> np.ndarray:
        """The fraction of the path's length that lies before each segment."""
        if len(self.points) == 1:
            return np.zeros(1)
        lengths = []
        for pair in itertools.pairwise(self.points):
            segments, rise = Sensor("", np.array(pair)).segments, abs(pair[1][2] - pair[0][2])
            # The segments of a slope are as long as they are high.
            parts = segments[:, 2] if rise else np.ones(1)
            lengths += list(math.dist(*pair) * parts / parts.sum())
        return (np.cumsum(lengths) - lengths) / sum(lengths)


def make_sensors(sections: list[SensorSection], tower: TowerSection) -> list[Sensor]:
    """Return a case's sensors. A case that lists none has one, at the sonic anemometer."""
    _limits.require("the number of sensors", len(sections), _limits.SENSORS)
    sensors: dict[str, Sensor] = {}
    for number, section in enumerate(sections or [SensorSection(name="sonic")], 1):
        name, d = section.name or f"sensor {number}", tower.displacement_height
        if name in sensors:
            raise InputError(f"there are two sensors named {name!r}")
        if section.path and (section.x, section.y, section.z) != (None,) * 3:
            raise InputError(f"the sensor {name!r} takes a path, or x, y and z, not both")
        z = tower.height if section.z is None else section.z
        if z is None and not section.path:
            raise InputError(f"the sensor {name!r} needs a height: give its z, or tower.height")
        points = np.array(section.path or [[section.x or 0, section.y or 0, z or 0]], float)
        points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
        if (low := points[:, 2].min()) <= d + 1e-6:
            raise InputError(
                f"the sensor {name!r}, at {low:g} m, is not above z0 + d: d alone is {d:g} m"
            )
        if points[:, 2].max() > _HIGHEST:
            raise InputError(
                f"the sensor {name!r} is over {_HIGHEST:g} m up, far above any surface layer"
            )
        sensors[name] = Sensor(name, points - [0, 0, d])
    return list(sensors.values())
