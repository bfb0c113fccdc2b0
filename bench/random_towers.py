"""Random towers under a lid, against scalar loops: python -m bench.random_towers [CASES]

The loops, in towers.py, share no code with the kernels. They have true normal variates, work out
each profile afresh at every step, and score from random points of a path. The backward one judges
C/E and the flux by touchdowns. The forward one judges the flux more finely, by crossings.
"""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import gpurdm

from . import towers
from .report import table

NAMES = "concentration_per_flux", "flux_fraction"
JUDGED = "C/E, by the backward loop", "Flux, by the backward loop", "Flux, by the forward loop"


@dataclass(frozen=True)
class Tower:
    """Heights are above d, and velocities in units of u*."""

    layer: tuple[float, ...]  # z0, 1 / L and the three sigmas
    height: float
    lid: float
    box: tuple[float, float, float]  # the source's two distances upwind, and its half width
    path: tuple[float, float, float]  # from the tower: downwind, across and up
    deposition: float
    speed: float
    direction: float
    d: float

    @property
    def fetch(self) -> float:
        return self.box[1] + 3 * self.lid

    def case(self) -> dict[str, Any]:
        z0, inverse, sigma_u, sigma_v, bw = self.layer
        sigmas = np.array([sigma_u, sigma_v, bw * np.cbrt(1 - 3 * min(self.height * inverse, 0))])
        tower = dict(zip(("sigma_u", "sigma_v", "sigma_w"), sigmas * self.speed, strict=True))
        tower |= {"friction_velocity": self.speed, "wind_direction": self.direction}
        tower |= {"obukhov_length": 1 / inverse if inverse else np.inf, "roughness_length": z0}
        tower |= {"height": self.height + self.d, "displacement_height": self.d}
        tower |= {"boundary_layer_height": self.lid + self.d, "fetch": self.fetch}
        near, far, half = self.box
        corners = [(near, -half), (far, -half), (far, half), (near, half)]
        (end,) = towers.turned([(-self.path[0], self.path[1])], self.direction)
        path = [[0, 0, tower["height"]], [*end, tower["height"] + self.path[2]]]
        return {
            "tower": tower,
            "sensor": {"path": path},
            "region": {"polygon": towers.turned(corners, self.direction)},
            "material": {"deposition_velocity": self.deposition * self.speed},
        }


def draw(seed: int) -> Tower:
    """Return a tower whose source is far enough upwind to feel the lid. Successive seeds take turns
    among unstable, neutral and stable air, points and paths, and deposition and none."""
    rng = np.random.default_rng(seed)
    lid = float(10 ** rng.uniform(1, 2.7))
    inverse = (-(10 ** rng.uniform(-0.5, 1.3)), 0.0, rng.uniform(0.1, 1))[seed % 3] / lid
    layer = lid * 10 ** rng.uniform(-2.7, -1.5), inverse, *rng.uniform([2, 1.5, 1.1], [4, 4, 1.5])
    near = rng.uniform(0, 8) * lid
    path = rng.uniform([-1, -2, 0], [1, 2, 0.3]) * lid * (seed % 2)
    return Tower(
        layer=tuple(map(float, layer)),
        height=rng.uniform(0.1, 0.6) * lid,
        lid=lid,
        box=(near, near + rng.uniform(6, 14) * lid, rng.uniform(1, 5) * lid),
        path=(float(path[0]), float(path[1]), float(path[2])),
        deposition=rng.uniform(0.02, 0.3) * (seed // 2 % 2),
        speed=rng.uniform(0.15, 0.8),
        direction=rng.uniform(0, 360),
        d=rng.uniform(0, 0.2) * lid,
    )


def differences(seed: int, trajectories: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the loops' figures that JUDGED names, the engine's differences from them, and those
    differences' standard errors. The engine has ten times the backward loop's trajectories.

    With deposition, the forward loop is compared with a map whose one cell is the source.
    """
    it, keys = draw(seed), {"seed": seed, "particles": 10 * trajectories}
    near, far, half = it.box
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*are doubtful")  # the sensors are high under the lid
        result = gpurdm.run(it.case() | keys)
        found = [[result[name + end].item() for end in ("", "_stderr")] for name in NAMES]
        found.append(found[1])
        if it.deposition:
            cell = {"x": {"edges": [-far, -near]}, "y": {"edges": [-half, half]}}
            result = gpurdm.run(
                replace(it, direction=270).case() | keys | {"region": None, "output": cell}
            )
            area = 2 * half * (far - near)
            found[2] = [area * result["flux_footprint" + end].item() for end in ("", "_stderr")]
    rest = it.box, it.lid, it.deposition, it.path
    held, flux = towers.backward(trajectories, seed, it.layer, it.height, it.fetch, *rest)
    crossed = towers.crossings(trajectories // 4, seed, it.layer, it.height, *rest)
    scores, (values, errors) = (held / it.speed, flux, crossed), np.transpose(found)
    solution = np.array([each.mean() for each in scores])
    noise = [each.std() / np.sqrt(len(each)) for each in scores]
    return solution, values - solution, np.hypot(errors, noise)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 24
    references, misses, errors = np.transpose(
        [differences(seed, 8000) for seed in range(count)], (1, 2, 0)
    )
    scale = np.array([references[0], *np.ones((2, count))])  # a flux fraction is already a share
    table(
        [
            "",
            "Mean difference",
            "Typical standard error",
            "Worst difference, in errors",
            "Their rms",
        ],
        [
            [
                name,
                f"{np.mean(miss):+.2%} +- {np.linalg.norm(error) / count:.2%}",
                f"{np.median(error):.1%}",
                np.abs(miss / error).max(),
                np.sqrt(np.mean((miss / error) ** 2)),
            ]
            for name, miss, error in zip(JUDGED, misses / scale, errors / scale, strict=True)
        ],
    )
