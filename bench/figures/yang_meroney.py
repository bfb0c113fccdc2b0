"""Yang and Meroney's similarity shapes, beside the solution of their own equation."""

from pathlib import Path

import numpy as np
from scipy import stats

import gpurdm
from gpurdm import exact

from ..report import panels, save, table

FRICTION, ROUGHNESS, TIME = 0.5, 0.001, 100.0
SCALE = FRICTION * TIME


def puff(folder: Path) -> None:
    moments = exact.puff_moments(TIME, FRICTION, ROUGHNESS, schmidt=1.0)
    layer = {"friction_velocity": FRICTION, "roughness_length": ROUGHNESS, "schmidt": 1.0}
    case = {
        "particles": 2e7,
        "seed": 1,
        "surface_layer": layer,
        "source": [{"z": ROUGHNESS, "mass": 1}],
    }
    grid = {
        "x": {"min": 300, "max": 1700, "bins": 280},
        "y": {"edges": [-1e4, *np.linspace(-200, 200, 41), 1e4]},
        "z": {"edges": [0, 0.2, *np.arange(4, 101, 4), 1e4]},
    }
    result = gpurdm.run(case | {"output": {"times": [TIME], **grid}}).isel(time=0)
    widths = {axis: result[f"{axis}_bounds"].diff("bound").squeeze() for axis in "xyz"}
    mass = result.concentration * widths["x"] * widths["y"] * widths["z"]
    along, ground = mass.sum(["y", "z"]), mass.isel(z=0).sum("y")
    ground = ground / ground.sum()
    apart = result.x - (ground * result.x).sum()
    sigma = float((ground * apart**2).sum() ** 0.5)

    figure, axes = panels(1, 4)
    beta = np.linspace(-6, 5, 300)
    axes[0].plot(beta, exact.yang_meroney_shape(beta), label="gamma")
    axes[0].plot(beta, exact.yang_meroney_shape(beta, "gram-charlier"), label="Gram-Charlier")
    axes[0].set(title="Fig. 3: their two shapes", xlabel=r"$\beta$", ylabel="density")
    axes[1].plot(beta, exact.yang_meroney_shape(beta), label="theirs")
    for name, share in (("whole puff", along), ("at the ground", ground)):
        axes[1].plot(
            (result.x - moments["x_mean"]) / (1.5 * SCALE),
            share / 5 * 1.5 * SCALE,
            ".",
            markersize=2,
            label=name,
        )
    axes[1].set(title="Fig. 5: along the wind", xlabel=r"$\beta$", xlim=(-6, 5))
    for panel, axis, unit, law, inner, name in (
        (axes[2], "y", SCALE, stats.norm, slice(1, -1), r"$\zeta$"),
        (axes[3], "z", 0.4 * SCALE, stats.expon, slice(0, -1), r"$\eta$"),
    ):
        density = (mass.sum([other for other in "xyz" if other != axis]) / widths[axis] * unit)[
            inner
        ]
        panel.plot(density[axis] / unit, law.pdf(density[axis] / unit), label="theirs")
        panel.plot(density[axis] / unit, density, ".", label="whole puff")
        panel.set(title=f"Fig. 5: in {axis}", xlabel=name)

    table(
        ["At t = 100 s", "Their closed form", "Exact", "Particles"],
        [
            [
                "Centroid (m)",
                *(
                    f"{float(value):.1f}"
                    for value in (moments["x_mean"], moments["x_mean"], result.x_mean)
                ),
            ],
            [
                "sigma_x / u* t, whole puff",
                "1.5",
                *(f"{float(value) / SCALE:.3f}" for value in (moments["x_std"], result.x_std)),
            ],
            [
                "sigma_x / u* t, at the ground",
                "1.5",
                f"{moments['ground_x_std'] / SCALE:.3f}",
                f"{sigma / SCALE:.3f}",
            ],
            ["Skewness in x, whole puff", "-1", "", f"{float(result.x_skewness):.2f}"],
            [
                "Skewness in x, at the ground",
                "-1",
                "",
                f"{float((ground * apart**3).sum()) / sigma**3:.2f}",
            ],
            ["sigma_y / u* t, with A = 6.25", "1", "1", f"{float(result.y_std) / SCALE:.3f}"],
            ["sigma_z / u* t", "0.4", "0.4", f"{float(result.z_std) / SCALE:.3f}"],
        ],
    )
    save(figure, folder / "yang_meroney.png")
