"""Footprints against a scalar loop that shares no code with the kernels, and against releases."""

# ruff: noqa: NPY002 (Numba has its own generator, behind the legacy names)
import csv
import itertools
import math
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy import integrate, stats

import gpurdm

from .cases import ROOT
from .release import checked_out, serving
from .report import best_times, require, table

DATA = ROOT.parent / "shared" / "data" / "towers"
BACKWARD_ONLY = "c4e16b3"  # the last release whose flux came from backward trajectories
_TIMED_RUN = """
import time, warnings, gpurdm
warnings.simplefilter("ignore")
def run(case):
    began = time.process_time()
    result = gpurdm.run(case, backend="cpu", threads=1)
    return time.process_time() - began, {name: each.values for name, each in result.items()}
"""


@numba.njit(inline="always")
def _psi(q: float) -> float:
    if q >= 0:
        return 4.8 * q
    x = (1 - 16 * q) ** 0.25
    return -2 * math.log((1 + x) / 2) - math.log((1 + x * x) / 2) + 2 * math.atan(x) - math.pi / 2


@numba.njit(inline="always")
def _air(z: float, layer: tuple, psi_ground: float) -> tuple:
    """U, dU/dz, sigma_w^2, its slope and C0 eps, for u* = 1."""
    z0, inverse, _, _, bw = layer
    q, c0 = z * inverse, 1.6 * (bw**4 + 1) / bw
    wind = (math.log(z / z0) + _psi(q) - psi_ground) / 0.4
    if q >= 0:
        return wind, (1 + 4.8 * q) / (0.4 * z), bw * bw, 0.0, c0 * (1 + 5 * q) / (0.4 * z)
    p = (1 - 3 * q) ** (1 / 3)
    eps = (bw**4 * p**4 + 1) / ((bw**4 + 1) * p * (1 - 6 * q) ** 0.25 * 0.4 * z)
    return (
        wind,
        (1 - 16 * q) ** -0.25 / (0.4 * z),
        (bw * p) ** 2,
        -2 * bw * bw * inverse / p,
        c0 * eps,
    )


@numba.njit(inline="always")
def _launch(z: float, layer: tuple, psi_ground: float) -> tuple:
    wind, _, variance, _, _ = _air(z, layer, psi_ground)
    w = math.sqrt(variance) * np.random.normal()
    gust = math.sqrt(layer[2] ** 2 - 1 / variance) * np.random.normal()
    return wind - w / variance + gust, layer[3] * np.random.normal(), w


@numba.njit(inline="always")
def _accelerate(
    z: float,
    u: float,
    v: float,
    w: float,
    way: int,
    layer: tuple,
    psi_ground: float,
    alpha: float = 0.02,
) -> tuple:
    """Thomson's step, forward (1) or back (-1). Gives its length, U and the new velocity."""
    wind, shear, variance, slope, b = _air(z, layer, psi_ground)
    h, su2 = 2 * alpha * variance / b, layer[2] ** 2
    gust, d, noise = u - wind, su2 * variance - 1, math.sqrt(b * h)
    g = (gust + su2 * w) / d
    u += h * (way * w * shear - b * (variance * gust + w) / (2 * d)) + noise * np.random.normal()
    v += -h * b * v / (2 * layer[3] ** 2) + noise * np.random.normal()
    w += h * (way * (1 + w * g) * slope - b * g) / 2 + noise * np.random.normal()
    return h, wind, u, v, w


@numba.njit
def backward(
    count: int,
    seed: int,
    layer: tuple,
    height: float,
    fetch: float,
    box: tuple,
    lid: float = math.inf,
    deposition: float = 0.0,
    path: tuple = (0.0, 0.0, 0.0),
) -> np.ndarray:
    """Return each trajectory's C/E, for u* = 1, and flux fraction. `layer` is z0, 1 / L and the
    three sigmas; `box` is the source's least and greatest distance upwind, and its half width.
    The sensor reaches from (0, 0, height) by the vector `path`, whose x points downwind."""
    np.random.seed(seed)
    scores, z0, psi_ground = np.zeros((2, count)), layer[0], _psi(layer[0] * layer[1])
    for n in range(count):
        along = np.random.random() if path != (0.0, 0.0, 0.0) else 0.0
        x, y, z = along * path[0], along * path[1], height + along * path[2]
        u, v, w = _launch(z, layer, psi_ground)
        first, weight = w, 1.0
        while x > -fetch and (z < 1000 or lid < math.inf):
            h, wind, u, v, w = _accelerate(z, u, v, w, -1, layer, psi_ground)
            if z - h * w < z0:
                part = (z - z0) / w
                x, y, z, h = x - part * u, y - part * v, z0, h - part
                if box[0] < -x < box[1] and abs(y) < box[2]:
                    scores[0, n] += weight * 2 / max(w, 3e-4)
                else:
                    weight *= math.exp(-2 * deposition / w)
                u, v, w = 2 * wind - u, -v, -w
            x, y, z = x - h * u, y - h * v, z - h * w
            if z > lid:
                z, u, w = 2 * lid - z, 2 * _air(lid, layer, psi_ground)[0] - u, -w
        scores[1, n] = first * scores[0, n]
    return scores


@numba.njit
def forward(
    count: int, seed: int, layer: tuple, heights: tuple, box: tuple, lid: float = math.inf
) -> np.ndarray:
    """The same from particles that leave the source and pass a sensor that spans these heights.
    One that lingers by (x, y) from its birth stands for the source's point at (-x, -y)."""
    np.random.seed(seed)
    scores, z0, psi_ground = np.zeros((2, count)), layer[0], _psi(layer[0] * layer[1])
    for n in range(count):
        x, y, z = 0.0, 0.0, z0
        u, v, w = _launch(z, layer, psi_ground)
        u, w = (u, w) if w > 0 else (-u, -w)
        while x < box[1] + 20 and (z < 1000 or lid < math.inf):
            h, wind, u, v, w = _accelerate(z, u, v, w, 1, layer, psi_ground)
            middle = z + h * w / 2
            if heights[0] < middle < heights[1] and box[0] < x < box[1] and abs(y) < box[2]:
                scores[0, n] += h / (heights[1] - heights[0])
                scores[1, n] += h * w / (heights[1] - heights[0])
            x, y, z = x + h * u, y + h * v, z + h * w
            if z < z0:
                z, u, v, w = 2 * z0 - z, 2 * wind - u, -v, -w
            elif z > lid:
                z, u, w = 2 * lid - z, 2 * _air(lid, layer, psi_ground)[0] - u, -w
    return scores


@numba.njit
def crossings(
    count: int,
    seed: int,
    layer: tuple,
    height: float,
    box: tuple,
    lid: float,
    deposition: float,
    path: tuple,
) -> np.ndarray:
    """Return each forward particle's net crossings of the sensor's height, from the box. Every
    touchdown deposits, as on a map. The step is plain Euler's, and a quarter of the engine's."""
    np.random.seed(seed)
    scores, z0, psi_ground = np.zeros(count), layer[0], _psi(layer[0] * layer[1])
    for n in range(count):
        along, weight = np.random.random(), 1.0
        x, y, z, level = -along * path[0], -along * path[1], z0, height + along * path[2]
        u, v, w = _launch(z, layer, psi_ground)
        u, w = (u, w) if w > 0 else (-u, -w)
        while x < box[1] + 10 * height and (z < 1000 or lid < math.inf):
            h, wind, u, v, w = _accelerate(z, u, v, w, 1, layer, psi_ground, 0.01)
            part = (level - z) / w
            if 0 < part <= h and box[0] < x + part * u < box[1] and abs(y + part * v) < box[2]:
                scores[n] += math.copysign(weight, w)
            x, y, z = x + h * u, y + h * v, z + h * w
            if z < z0:
                weight *= math.exp(2 * deposition / w)
                z, u, v, w = 2 * z0 - z, 2 * wind - u, -v, -w
            elif z > lid:
                z, u, w = 2 * lid - z, 2 * _air(lid, layer, psi_ground)[0] - u, -w
    return scores


def carried(layer: tuple, top: float) -> float:
    """Return the integral of the wind from the ground to this height, for u* = 1."""
    ground = _psi(layer[0] * layer[1])
    return integrate.quad(lambda z: _air(z, layer, ground)[0], layer[0], top)[0]


def turned(points: Any, direction: float) -> list:
    """From distances upwind and across, to east and north."""
    sine, cosine = math.sin(math.radians(direction)), math.cos(math.radians(direction))
    return [[up * sine + across * cosine, up * cosine - across * sine] for up, across in points]


def references() -> list[dict[str, Any]]:
    """Set-ups, with what bLSmodelR 4.11-8 (Haeni) gives for them."""
    with open(ROOT / "bench" / "footprint_reference.csv") as file:
        return [
            {key: value if key == "shape" else float(value or 0) for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


def reference_case(row: dict[str, Any], direction: float = 270) -> dict[str, Any]:
    speed, height = row["ustar"], row["z"]
    sigma_w = row["bw"] * speed * (1 - 3 * min(height / row["L"], 0)) ** (1 / 3)
    tower = {"friction_velocity": speed, "obukhov_length": row["L"], "wind_direction": direction}
    tower |= {"sigma_u": row["bu"] * speed, "sigma_v": row["bv"] * speed, "sigma_w": sigma_w}
    tower |= {"height": height, "roughness_length": row["z0"], "fetch": row["fetch"]}
    near, far, half = row["near"], row["far"], row["half_width"]
    if row["shape"] == "circle":
        ((x, y),) = turned([((near + far) / 2, 0)], direction)
        region: dict[str, Any] = {"circle": {"x": x, "y": y, "radius": half}}
    else:
        region = {
            "polygon": turned([(near, -half), (far, -half), (far, half), (near, half)], direction)
        }
    ends = turned([(0, -row["path"] / 2), (0, row["path"] / 2)], direction)
    sensor = [{"path": [[*end, height] for end in ends]}] if row["path"] else []
    return {
        "seed": 1,
        "tower": tower,
        "region": region,
        "sensor": sensor,
        "material": {"deposition_velocity": row["deposition"]},
    }


def against_reference(_: Path) -> None:
    in_errors = []

    def rows() -> Iterator[list[object]]:
        for n, row in enumerate(references()):
            found = gpurdm.run(reference_case(row, 33.0 * n) | {"particles": 1e6}).squeeze()
            cells: list[object] = [int(row["case"])]
            for name, key in (("concentration_per_flux", "CE"), ("flux_fraction", "flux")):
                error = math.hypot(found[f"{name}_stderr"], row[f"{key}_se"]) / row[key]
                difference = float(found[name]) / row[key] - 1
                cells += [row[key], f"{difference:+.1%} +- {error:.1%}"]
                in_errors.append(difference / error)
            yield cells

    table(["Case", "C/E (s/m)", "Difference", "Flux fraction", "Difference"], rows())
    chance = stats.chi2.sf(np.square(in_errors).sum(), len(in_errors))
    require(chance > 1e-3, "footprints agree with bLSmodelR's to within the noise")


def chilbolton_recovery(particles: int = 30_000) -> np.ndarray:
    """Return the rate that `invert` finds over the true one, for each interval. In the first row it
    solves for each source; in the second, two that share a release are taken to emit equally."""
    intervals = pd.read_csv(DATA / "chilbolton_intervals.csv", dtype={"sources": str})
    places = pd.read_csv(DATA / "chilbolton_geometry.csv", index_col="name")
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    result = gpurdm.run(
        {
            "seed": 1,
            "particles": particles,
            "tower": {"file": DATA / "chilbolton_intervals.csv", "height": 1.5},
            "sensor": [
                {"path": places.loc[["laser", f"reflector{n}"]].values} for n in range(1, 8)
            ],
            "region": [
                {"name": str(n), "polygon": places.loc[f"source{n}"].values[:2] + square}
                for n in range(1, 5)
            ],
        }
    )
    per_ppm = 1e-6 * 16.04 * intervals["p_Pa"] / (8.314 * intervals["T_K"])  # g/m3 of methane
    beams = intervals.filter(regex=r"beam\d").mul(per_ppm, axis=0).to_numpy()
    background = (intervals["background_ppm"] * per_ppm).to_numpy()
    rates = np.zeros((2, len(intervals)))
    for sources, rows in intervals.groupby("sources").indices.items():
        part = result.isel(record=rows).sel(region=str(sources).split("+"))
        joined = part.isel(region=[0]).copy(deep=True)
        for name, power in (
            ("area", 1),
            ("concentration_per_flux", 1),
            ("concentration_per_flux_stderr", 2),
        ):
            joined[name][..., 0] = (part[name] ** power).sum("region") ** (1 / power)
        for row, each in zip(rates, (part, joined), strict=True):
            found = gpurdm.invert(each, beams[rows], background[rows])
            row[rows] = found["emission_rate"].sum("region", skipna=False)
    return rates / intervals["rate_g_s"].to_numpy()


def chilbolton(_: Path) -> None:
    if not DATA.is_dir():
        print("\nNot measured: the releases' data are absent.")
        return
    found = chilbolton_recovery(100_000)
    table(
        ["Two sources at once are", "Share of the true rate", "Deviation"],
        zip(
            ("solved for apart", "taken as one"),
            found.mean(axis=1),
            found.std(axis=1, ddof=1),
            strict=True,
        ),
    )


def against_numba(_: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for row in (each for each in references() if each["case"] in (1, 8, 10)):
            case, layer = (
                reference_case(row) | {"particles": 200_000},
                (row["z0"], 1 / row["L"], 2.5, 2.0, 1.25),
            )

            def loop(count: int = 5000, layer: tuple = layer) -> np.ndarray:
                return backward(count, 1, layer, 1.5, 70.0, (0.0, 50.0, 25.0))

            scores, found = loop(40_000)[0], gpurdm.run(case, backend="cpu").squeeze()
            theirs, ours = best_times(
                loop, lambda case=case: gpurdm.run(case, backend="cpu", threads=1)
            )
            error = float(found["concentration_per_flux_stderr"] / found["concentration_per_flux"])
            to_one_percent = (
                theirs / 5000 * (scores.std() / scores.mean() / 0.01) ** 2,
                ours * (error / 0.01) ** 2,
            )
            require(
                40 * theirs / ours > 35, "footprints come at about 40 to 65 times Numba's speed"
            )
            yield [
                f"{row['L']:g}",
                5000 / theirs,
                200_000 / ours,
                40 * theirs / ours,
                *to_one_percent,
            ]

    table(["L (m)", "Numba, a second", "gpurdm", "Ratio", "Numba to 1% (s)", "gpurdm (s)"], rows())


def flux_cases() -> dict[str, dict[str, Any]]:
    """Return a sensor amid a field, and then cases that favour forward trajectories less."""
    tower = {"friction_velocity": 0.3, "obukhov_length": -40, "wind_direction": 270}
    tower |= {"height": 4, "roughness_length": 0.03}
    field, axis = {"region": {"circle": {"radius": 200}}}, {"min": -200, "max": 200, "bins": 100}
    forest = {"height": 15, "roughness_length": 2, "obukhov_length": -100}
    tall = {"height": 100, "roughness_length": 0.5}
    return {
        "A field of radius 200 m": {"tower": tower} | field,
        "A map of it, in cells of 4 m": {"tower": tower, "output": {"x": axis, "y": axis}},
        "A plot of radius 3 m, 30 m away": {
            "tower": tower,
            "region": {"circle": {"x": -30, "radius": 3}},
        },
        "A pond of radius 30 m, 300 m away": {
            "tower": tower,
            "region": {"circle": {"x": -300, "radius": 30}},
        },
        "The field, with z0 = 0.5 mm": {"tower": tower | {"roughness_length": 5e-4}} | field,
        "A gap of radius 5 m in a forest": {
            "tower": tower | forest,
            "region": {"circle": {"x": -30, "radius": 5}},
        },
        "2 km around a tall tower": {
            "tower": tower | tall,
            "region": {"circle": {"radius": 2000}},
        },
    }


def flux_against_release(_: Path) -> None:
    """Print how much sooner a whole run brings the flux and C/E to a given standard error."""

    def row(label: str, case: dict[str, Any]) -> list[object]:
        case = case | {"seed": 1, "particles": 200_000}
        names = "flux_fraction", "concentration_per_flux"
        names = names if "region" in case else ("flux_footprint", "concentration_footprint")
        rounds = [[code("run", case) for code in (then, now)] for _ in range(3)]
        seconds = np.min([[took for took, _ in each] for each in rounds], axis=0)
        variances = np.array(
            [
                [np.sum(found[f"{name}_stderr"][found[name] != 0] ** 2) for _, found in rounds[0]]
                for name in names
            ]
        )
        costs = variances * seconds
        return [label, *seconds, variances[0, 0] / variances[0, 1], *(costs[:, 0] / costs[:, 1])]

    with (
        checked_out(BACKWARD_ONLY) as folder,
        serving(folder, _TIMED_RUN) as then,
        serving(ROOT, _TIMED_RUN) as now,
    ):
        headings = ["200,000 particles", f"CPU s at {BACKWARD_ONLY}", "Now"]
        headings += ["Fall in the flux's variance", "Speed to a given error: flux", "C/E"]
        table(headings, itertools.starmap(row, flux_cases().items()))


def made_up_records(count: int) -> pd.DataFrame:
    """Half-hours with a daily cycle, and a twentieth of them missing."""
    rng, day = np.random.default_rng(1), -np.cos(np.arange(count) * np.pi / 24)
    speed = rng.lognormal(-1.3 + 0.4 * day, 0.35)
    heat = np.where(day > 0, 150 * day, 25 * day) * rng.uniform(0.3, 1, count)
    return pd.DataFrame(
        {
            "TIMESTAMP_END": pd.date_range(
                "2023-01-01 00:30", periods=count, freq="30min"
            ).strftime("%Y%m%d%H%M"),
            "USTAR": np.where(rng.random(count) < 0.05, -9999, speed),
            "MO_LENGTH": -8.8e4 * speed**3 / heat,
            "WD": np.degrees(rng.vonmises(-2, 1, count)) % 360,
            "V_SIGMA": speed * rng.uniform(1.8, 3.5, count),
            "W_SIGMA": speed * rng.uniform(1.2, 1.5, count),
        }
    )


def year(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        made_up_records(17_520).to_csv(path := Path(folder) / "year.csv", index=False)
        axis = {"min": -100, "max": 100, "bins": 100}
        case = {
            "seed": 1,
            "particles": 1000,
            "tower": {"file": str(path), "height": 2.0, "roughness_length": 0.02},
            "region": {"circle": {"radius": 100}},
            "output": {"x": axis, "y": axis},
        }
        began = time.perf_counter()
        result = gpurdm.run(case, backend="cpu", checkpoint=folder)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    table(
        ["Records run", "Trajectories", "Error of a record's C/E", "Seconds", "Peak memory (MB)"],
        [
            [
                int(result["flux_fraction"].count()),
                float(result["trajectories"].sum()),
                result.relative_error,
                seconds,
                peak / 1e3,
            ]
        ],
    )
