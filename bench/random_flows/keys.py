"""Says a case in gpurdm's keys."""

from typing import Any

import numpy as np

from .case import Case, Range, Source
from .diffusivity import Constant, Table
from .layouts import DEGREE, write

Keys = dict[str, Any]


def keys_of(case: Case) -> Keys:
    flow = {"files": write(case), "backward": case.backward}
    flow["horizontal_diffusivity"] = case.horizontal_diffusivity
    keys = {"flow": flow, "material": _material(case), "output": _output(case)}
    keys["source"] = [_source(each, n) for n, each in enumerate(case.sources)]
    if isinstance(k := case.diffusivity, Constant):
        flow["vertical_diffusivity"] = k.value
    elif isinstance(k, Table):
        keys["diffusivity"] = {"kind": "table", "z": k.z.tolist(), "k": k.k.tolist()}
    if regions := regions_of(case):
        keys["region"] = [
            {"name": name, "polygon": (corners / DEGREE).tolist()}
            for name, corners in regions.items()
        ]
    return keys


def regions_of(case: Case) -> dict[str, np.ndarray]:
    """Names the output's regions, and then those that sources fill."""
    regions = {f"region {n}": corners for n, corners in enumerate(case.output.regions)}
    for n, source in enumerate(case.sources):
        if source.given_as == "region":
            regions[f"origin {n}"] = rectangle(source.x, source.y)
    return regions


def rectangle(x: Range, y: Range) -> np.ndarray:
    return np.array([[x[0], y[0]], [x[1], y[0]], [x[1], y[1]], [x[0], y[1]]])


def _range(ends: Range, unit: float = 1.0) -> float | list[float]:
    low, high = (float(end / unit) for end in ends)
    return low if low == high else [low, high]


def _source(source: Source, number: int) -> Keys:
    keys: Keys = {
        "ranges": {"lon": _range(source.x, DEGREE), "lat": _range(source.y, DEGREE)},
        "region": {"region": f"origin {number}"},
        "everywhere": {"everywhere": True},
    }[source.given_as]
    if source.z:
        keys["depth" if source.downward else "height"] = _range(source.z)
    if not source.rates:
        return keys | {"mass": source.mass, "start": source.times[0]}
    if len(source.rates) == 1:
        return keys | {"rate": source.rates[0], "start": source.times[0], "end": source.times[1]}
    return keys | {
        "rate": list(source.rates),
        "times": list(source.times[:-1]),
        "end": source.times[-1],
    }


def _material(case: Case) -> Keys:
    material = case.material
    keys = {"settling_velocity": material.settling, "deposition_velocity": material.deposition}
    return keys | ({"half_life": material.half_life} if material.decay else {})


def _output(case: Case) -> Keys:
    output = case.output
    keys: Keys = {"times": list(output.times)}
    if output.paths:
        return keys | {"paths": len(case.sources), "concentration": False}
    if output.average:
        keys["average"] = output.average
    keys |= {name: True for name in ("exposure", "by_source") if getattr(output, name)}
    vertical = "depth" if output.downward else "height"
    axes = ("lon", output.x, DEGREE), ("lat", output.y, DEGREE), (vertical, output.z, 1)
    return keys | {
        name: {"edges": (edges / unit).tolist()} for name, edges, unit in axes if edges is not None
    }
