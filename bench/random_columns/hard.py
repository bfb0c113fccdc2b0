"""Cases whose steps are easy to get wrong, or to make needlessly many."""

import numpy as np

from ..cases import fjord
from .draw import Case


def _table(z: list[float], k: list, **keys: list[float]) -> Case:
    return {"diffusivity": {"z": z, "k": k, **keys}}


def _air(roughness: float, **keys: float) -> Case:
    return {"surface_layer": {"friction_velocity": 0.4, "roughness_length": roughness, **keys}}


def _edges(*edges: float) -> Case:
    return {"edges": list(edges)}


def _bins(low: float, high: float, count: int = 40) -> Case:
    return {"min": low, "max": high, "bins": count}


def _case(sections: Case, source: Case | list[Case], output: Case, **material: float) -> Case:
    sources = source if isinstance(source, list) else [source]
    return sections | {"seed": 1, "source": sources, "material": material, "output": output}


_CHANNEL = _table([0, 2], [0.01, 0.01]) | {"wind": {"z": [0, 2], "speed": [0, 1]}}
_INVERSION = _table([0, 10, 100, 110, 1000], [0.01, 1, 0.05, 5, 5])
_DAY = [0, 10, 30, 100, 300, 1000], [0.2, 2, 6, 20, 40, 0.1]
_STILL = _table([0, 100], [1e-4, 1e-4])
_RIVER = np.linspace(0.01, 4.99, 41)
_FJORD = fjord()[1]
_GROUND = {"z": 0, "rate": 1}

HARD: dict[str, Case] = {
    "deposit that lands long before the output": _case(
        _table([0, 10], [0.02, 0.02]) | {"wind": {"speed": 0.5}},
        {"z": 5, "mass": 1},
        {"times": [86400], "x": _edges(0, 50, 100, 200, 400, 800)},
        settling_velocity=0.02,
    ),
    "deposit of a short release": _case(
        _air(0.1, mixing_height=200),
        {"z": 2, "rate": 1 / 600, "end": 600},
        {"times": [3600], "x": _edges(0, 20, 50, 100, 200, 500)},
        deposition_velocity=0.01,
    ),
    "deposit long after the puff has passed": _case(
        _air(0.021, friction_velocity=0.34, mixing_height=200),
        {"z": 3.3, "mass": 1},
        {"times": [20000], "x": _edges(0, 33, 82.5, 198, 495)},
        deposition_velocity=0.011,
    ),
    **{
        f"sheared channel after {time} s": _case(
            _CHANNEL, {"z": [0, 2], "mass": 1}, {"times": [time]}
        )
        for time in (3600, 21600, 86400)
    },
    "puff under a lid": _case(
        _air(0.1, mixing_height=100), {"z": 1, "mass": 1}, {"times": [21600]}
    ),
    "steady rain of sediment": _case(
        _table([0, 5, 10], [0.001, 0.02, 0.001]),
        {"z": 9, "rate": 1},
        {"times": [86400], "z": _edges(0, 2)},
        settling_velocity=0.01,
    ),
    "short-lived gas under an inversion": _case(
        _INVERSION, _GROUND, {"times": [86400], "z": _edges(0, 2, 50, 100)}, half_life=600
    ),
    "weak source under a minimum of K": _case(
        _table([0, 3, 5, 20, 100], [0.01, 0.01, 1e-4, 0.1, 0.1]),
        [{"z": 80, "mass": 1000}, {"z": 2, "mass": 1}],
        {"times": [1800], "z": _edges(2, 5, 10)},
    ),
    "ground source, two outputs": _case(
        _table(*_DAY), _GROUND, {"times": [13800, 14400], "z": _edges(0, 2)}
    ),
    "ground source, K in time": _case(
        _table(_DAY[0], [_DAY[1]] * 2, times=[0, 14400]),
        _GROUND,
        {"times": [14400], "z": _edges(0, 2)},
    ),
    "edge of a plume": _case(
        _air(0.5),
        {"z": 0.5, "rate": 1},
        {"x": {"at": [100]}, "y": _edges(-4, 4, 48, 72), "z": _edges(2, 5)},
    ),
    "deposit behind a field": _case(
        _air(0.1),
        {"z": 0.5, "x": [0, 500], "rate": 1},
        {"x": _edges(0, 500, 520, 600)},
        deposition_velocity=0.01,
    ),
    "thin bin on a river bed": _case(
        {
            "diffusivity": {"kind": "parabolic", "slope": 0.01, "height": 5},
            "domain": {"bottom": 0.05},
        },
        {"z": 2, "mass": 1},
        {"times": [5000], "z": _edges(0.05, 0.06)},
        settling_velocity=0.005,
        deposition_velocity=0,
    ),
    "slick far thinner than its bin": _case(
        _table([-100, 0], [1e-3, 1e-3]),
        {"z": -18, "mass": 1},
        {"times": [3600], "z": _bins(-100, 0, 100)},
        settling_velocity=-0.05,
    ),
    "bin that the ground cuts": _case(
        _air(1.0), {"z": 2, "rate": 1}, {"x": {"at": [500]}, "z": _edges(0, 2, 4)}
    ),
    "25 half-lives": _case(_STILL, {"z": 50, "mass": 1e12}, {"times": [1500]}, half_life=60),
    "source a million times weaker": _case(
        _STILL,
        [{"z": 20, "mass": 1e6}, {"z": 80, "mass": 1}],
        {"times": [60], "z": _edges(0, 50, 100)},
    ),
    "one second after a year": _case(
        {"diffusivity": {"kind": "linear", "slope": 0, "value": 1}},
        [{"z": 100, "rate": 1e-8, "end": 3e7}, {"z": 50, "rate": 1, "start": 3e7}],
        {"times": [3e7 + 1], "z": _edges(49, 51)},
    ),
    "rising in a fjord": _case(
        {"diffusivity": _FJORD},
        {"z": -2, "mass": 1},
        {"times": [7200], "z": _bins(_FJORD.bottom, 0)},
        settling_velocity=-0.003,
    ),
    "sand piled on a river bed": _case(
        _table(_RIVER.tolist(), (0.02 * _RIVER * (1 - _RIVER / 5)).tolist()),
        {"z": 4, "mass": 1},
        {"times": [600], "z": _bins(0.01, 4.99)},
        settling_velocity=0.04,
        deposition_velocity=0,
    ),
    "falling through still water": _case(
        _table([0, -20, -25, -100], [0.01, 0.01, 1e-5, 1e-5]),
        {"z": -30, "mass": 1},
        {"times": [3600], "z": _bins(-100, 0)},
        settling_velocity=0.01,
    ),
    "lasting gas under an inversion": _case(
        _INVERSION, _GROUND, {"times": [86400], "z": _edges(0, 2, 10, 50, 100, 200)}
    ),
}
