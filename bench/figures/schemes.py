"""The schemes side by side."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpurdm

from ..cases import (
    DATA,
    PYCNOCLINE,
    bin_masses,
    column,
    fjord,
    random_profile,
    total_variation,
)
from ..convergence import ORDER_CASE, bias_of_mean, fitted_order
from ..report import panels, save, table

SCHEMES = ("geodesic", "ermak-nasstrom", "double-block", "gaussian", "milstein", "visser")


def compare(folder: Path) -> None:
    """The picture needs nothing from outside the repository."""
    save(_compared("made-up pycnocline", PYCNOCLINE), folder / "schemes.png")
    if (DATA / "roms_fjord.csv").exists():
        _compared(*fjord())


def _compared(name: str, k: gpurdm.Diffusivity) -> Figure:
    figure, (profile, mixed, release) = panels(1, 3)
    z = np.linspace(k.bottom, k.top, 500)
    profile.semilogx(k(z), z, "k")
    profile.set(xlabel="K (m$^2$/s)", ylabel="z (m)", title=f"The {name}")
    even, point = column(k, [k.bottom, k.top], [7200]), column(k, -2, [7200])
    solution = gpurdm.finite_volume(point)
    rows = []
    for number, scheme in enumerate(SCHEMES):
        row: list[object] = [scheme]
        for dt in (60, 1800):
            uniform, cloud = (
                gpurdm.run(case | {"scheme": scheme, "dt": dt}) for case in (even, point)
            )
            row += [
                f"{np.abs(40 * bin_masses(uniform) - 1).max():.1%}",
                float(total_variation(bin_masses(cloud), bin_masses(solution))[0]),
            ]
            style = {
                "color": f"C{number}",
                "linewidth": 2.5 if scheme == "geodesic" else 1,
                "label": scheme,
            }
            if dt == 60:
                mixed.plot(40 * bin_masses(uniform)[0], uniform.z, **style)
            else:
                release.plot(cloud.concentration[0], cloud.z, **style | {"label": None})
        rows.append(row)
    release.plot(solution.concentration[0], solution.z, "k.", label="finite volumes")
    mixed.set(xlabel="C over its start", title="A mixed tracer after 2 h, dt = 60 s")
    release.set(xlabel="C (kg/m)", title="A release at -2 m after 2 h, dt = 1800 s")
    table(
        [
            f"The {name}",
            *(
                f"{what}, dt = {dt} s"
                for dt in (60, 1800)
                for what in ("Worst departure from uniform", "TV")
            ),
        ],
        rows,
    )
    return figure


def automatic(_: Path) -> None:
    """The default step on the real profiles, if they are at hand, and on random ones."""
    cases = {
        f"random {seed}": column(random_profile(seed), 0.55, [0.003, 0.2, 3000])
        for seed in range(3)
    }
    for name, source, times in (
        ("roms_fjord.csv", -2, [60, 1800, 7200, 86400, 1e6]),
        ("gotm_north_sea.csv", -5, [60, 600, 6000, 60000]),
        ("kzz_km_cm2s.txt", 10e3, [1e5, 1e7, 1e9]),
    ):
        if (DATA / name).exists():
            cases[name] = column(gpurdm.Diffusivity.from_file(DATA / name), source, times)

    def rows() -> Iterator[list[object]]:
        for name, case in cases.items():
            result = gpurdm.run(case | {"particles": 500_000})
            distance = total_variation(bin_masses(result), bin_masses(gpurdm.finite_volume(case)))
            yield [name, f"{result.attrs['steps']:,}", f"{distance.max():.4f}"]

    table(["Profile", "Steps", "Worst TV"], rows())


def orders(_: Path) -> None:
    def rows() -> Iterator[list[object]]:
        steps = np.array(ORDER_CASE.steps)
        for scheme in SCHEMES:
            bias, noise = np.transpose([bias_of_mean(scheme, count, 12_000_000) for count in steps])
            yield [scheme, "{:.2f} +- {:.2f}".format(*fitted_order(steps, bias, noise)), bias[2]]

    table(["Scheme", "Order", "Error of the mean at 16 steps"], rows())
