"""All of Project Prairie Grass, with no constant fitted to it."""

from pathlib import Path

import numpy as np

import gpurdm

from ..cases import prairie_grass, prairie_grass_case, scores
from ..report import panels, save, table


def score(folder: Path) -> None:
    data = prairie_grass()
    observed, stable = data.cy_over_q_s_m2.values, data.obukhov_length_m.values > 0
    cases = [prairie_grass_case(run) for run in data.run.unique()]
    solution = np.concatenate(
        [gpurdm.finite_volume(case).concentration.values[:, 0] for case in cases]
    )
    figure, axes = panels(1, 3)
    rows = [["finite volumes", "", *scores(observed, solution).values()]]
    for panel, scheme, particles in (
        (axes[0], "geodesic", 500_000),
        (axes[1], "langevin", 30_000),
    ):
        result = gpurdm.run([case | {"scheme": scheme, "particles": particles} for case in cases])
        found, error = (
            result.concentration.values.ravel(),
            result.concentration_stderr.values.ravel(),
        )
        rows.append([scheme, f"{particles:,}", *scores(observed, found).values()])
        for name, mask in (("stable", stable), ("unstable", ~stable)):
            panel.loglog(observed[mask], found[mask], ".", label=name)
            if scheme == "geodesic":
                axes[2].errorbar(
                    solution[mask],
                    100 * (found / solution - 1)[mask],
                    200 * (error / solution)[mask],
                    fmt=".",
                    elinewidth=0.5,
                )
        line = np.array([1e-4, 0.4])
        panel.plot(line, line, "k", line, 2 * line, "k:", line, line / 2, "k:", linewidth=1)
        panel.set(title=scheme, xlabel="measured C / Q (s/m$^2$)", ylabel="modelled")
        if scheme == "geodesic":
            beyond = (np.abs(found - solution) - 2 * error) / solution
            print(
                "\ngeodesic against finite volumes, beyond two standard errors: at most "
                f"{beyond.max():.1%}"
            )
    axes[2].set(
        title="geodesic against finite volumes",
        xlabel="C / Q (s/m$^2$)",
        ylabel="difference (%)",
        xscale="log",
    )
    table(["Model", "Particles a run", "FAC2", "Fractional bias", "NMSE"], rows)
    save(figure, folder / "prairie_grass.png")
