"""The README's picture: one result of each kind, from made-up inputs."""

import contextlib
import io
import runpy
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gpurdm
from gpurdm._engines import engine

from ..cases import ROOT, column

_EXAMPLES = ROOT / "examples"


def _dye(axes: Axes) -> None:
    case = column(gpurdm.Diffusivity.from_file(_EXAMPLES / "pycnocline.csv"), -2.0, [7200])
    for scheme, name in (("gaussian", "Gaussian walk"), ("geodesic", "gpurdm")):
        result = gpurdm.run(case | {"scheme": scheme, "dt": 600, "seed": 1})
        axes.plot(result.concentration[0], result.z, linewidth=2, label=name)
    solution = gpurdm.finite_volume(case)
    axes.plot(solution.concentration[0], solution.z, "k.", label="finite volumes")
    axes.set(xlabel="concentration (kg/m)", ylabel="z (m)")
    axes.legend(frameon=False)


def _outfall(axes: Axes) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        result = runpy.run_path(str(_EXAMPLES / "tidal_bay.py"))["result"]
    next(engine("flow").panels(result.isel(time=[-1])))(axes)


def _footprint(axes: Axes) -> None:
    winds = np.linspace(235, 285, 11)
    case = {
        "particles": 1_000_000,
        "seed": 1,
        "tower": {
            "friction_velocity": 0.3,
            "obukhov_length": -30,
            "wind_direction": winds.tolist(),
            "height": 2.0,
            "roughness_length": 0.02,
        },
        "region": [{"name": "pond", "circle": {"x": -60, "y": -10, "radius": 15}}],
        "output": {
            "x": {"min": -150, "max": 20, "bins": 68},
            "y": {"min": -90, "max": 60, "bins": 60},
        },
    }
    next(engine("footprint").panels(gpurdm.run(case)))(axes)


def draw(into: Path) -> None:
    figure = Figure(figsize=(14, 3.5), layout="constrained")
    drawers = {
        "Dye over a pycnocline, in 12 steps": _dye,
        "An outfall in a tidal bay": _outfall,
        "A tower's flux footprint": _footprint,
    }
    places = figure.subplots(1, 3, width_ratios=[3, 6, 3.6])
    for axes, (title, drawer) in zip(places, drawers.items(), strict=True):
        drawer(axes)
        axes.set_title(title)
    figure.savefig(into / "overview.png", dpi=90)
    print("\nwrote overview.png")
