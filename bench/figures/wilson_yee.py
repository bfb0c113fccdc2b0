"""Wilson and Yee (2007). The plumes count lengths in z0 and speeds in u*."""

from pathlib import Path
from typing import Any

import numpy as np

import gpurdm
from gpurdm import exact

from ..cases import K_EQUALS_Z, bin_masses, column, z_edges
from ..report import panels, save, table

ARCS = np.geomspace(1e2, 1e5, 7)


def _transients(axes: Any, title: str, **keys: Any) -> Any:
    times = np.arange(1, 101) / 10
    case = column(K_EQUALS_Z, keys.get("domain", {}).get("bottom", 0), list(times), (0, 4), **keys)
    result = gpurdm.run(case)
    for number, index in enumerate((1, 5, 20)):
        z = result.z[index].item()
        axes.plot(times, np.exp(-z / times) / times, f"C{number}", linewidth=1)
        axes.plot(
            times, result.concentration[:, index], f"C{number}.", markersize=3, label=f"z = {z:.2f}"
        )
    axes.set(title=title, xlabel="t", ylabel="C (lines: diffusion)", xscale="log", ylim=(0, 3))
    return result


def column_figures(folder: Path) -> None:
    figure, axes = panels(1, 4)
    _transients(axes[0], "Fig. 1: Gaussian, dt = 0.1", scheme="gaussian", dt=0.1)
    options = {"sigma_w": 1.0, "gamma": 0.02}
    result = _transients(
        axes[1],
        "Fig. 2: Langevin",
        scheme="langevin",
        scheme_options=options,
        domain={"bottom": 1e-6},
        particles=50_000,
    )
    axes[2].plot(result.time, result.time, "k", label="diffusion: both")
    axes[2].plot(result.time, result.z_mean, label="Langevin: mean")
    axes[2].plot(result.time, result.z_std, label="Langevin: spread")
    axes[2].set(title="Fig. 2: moments", xlabel="t", ylabel="height")
    print(
        f"\nLangevin at t = 10: mean {result.z_mean[-1].item() / 10:.3f} t, spread "
        f"{result.z_std[-1].item() / 10:.3f} t"
    )

    eta, rows = np.linspace(0, 5, 201), []
    axes[3].plot(eta, exact.chapman_kolmogorov(eta), "k", linewidth=1, label="Eq. 27")
    for scheme, steps in (("gaussian", 1), ("gaussian", 100), ("geodesic", 100)):
        case = column(
            K_EQUALS_Z,
            [0, 5],
            [steps],
            (0, 5),
            scheme=scheme,
            dt=1,
            domain={"top": 5},
            particles=6e6,
        )
        result = gpurdm.run(case)
        axes[3].plot(result.z, 5 * result.concentration[0], ".", label=f"{scheme}, n = {steps}")
    axes[3].set(title="Fig. 3: from a mixed state", xlabel=r"$\eta$", ylabel="p")
    for scheme in ("gaussian", "geodesic"):
        output = {"times": [1], "z": {"edges": [0, 0.05, 0.99, 1.01]}}
        result = gpurdm.run(
            column(K_EQUALS_Z, [0, 40], [1], output=output, scheme=scheme, dt=1, particles=4e8)
        )
        rows.append(
            [scheme, *(f"{40 * value:.3f}" for value in result.concentration.values[0, ::2])]
        )
    table(
        ["One step from a mixed state", "At the wall", "At eta = 1"],
        [["Eq. 27", "0.736", "1.135"], *rows],
    )
    save(figure, folder / "wilson_yee_column.png")


def _plume(arcs: Any, edges: Any, shifted: bool = True, **keys: Any) -> dict[str, Any]:
    layer = {
        "friction_velocity": 1.0,
        "roughness_length": 1.0,
        "wind_profile": "log1p" if shifted else "log",
    }
    output = {"x": {"at": arcs}, "z": {"edges": np.asarray(edges) + (not shifted)}}
    return {
        "seed": 1,
        "particles": 100_000,
        "surface_layer": layer,
        "source": [{"z": float(not shifted), "rate": 1.0}],
        "output": output,
        **keys,
    }


def _ground(result: Any, depths: np.ndarray) -> np.ndarray:
    """Theta = z0 u* C / (k Q), over a sampler of its own depth on each arc."""
    below, edges = np.cumsum(bin_masses(result), axis=1), z_edges(result)
    return (
        np.array(
            [
                np.interp(depth, edges[1:] - edges[0], row)
                for depth, row in zip(depths, below, strict=True)
            ]
        )
        / depths
        / 0.4
    )


def plume_figures(folder: Path) -> None:
    figure, axes = panels(2, 2)
    edges, deep, fixed = np.append(0, ARCS / 100), ARCS / 100, np.full(len(ARCS), 10.0)
    langevin = {"shifted": False, "scheme": "langevin", "scheme_options": {"gamma": 0.02}}
    runs = {
        "geodesic": {"particles": 2e6},
        "Langevin, wall at z0": langevin,
        "log-height, wall at z0": {
            "shifted": False,
            "scheme": "log-height",
            "scheme_options": {"gamma": 0.05},
        },
        **{f"Gaussian, nu = {nu}": {"scheme": "gaussian", "dt": nu} for nu in (1, 10, 50)},
        "Gaussian, nu = 1, wall at z0": {"shifted": False, "scheme": "gaussian", "dt": 1},
    }
    curves = {"finite volumes": _ground(gpurdm.finite_volume(_plume(ARCS, edges)), deep)}
    curves["finite volumes, wall at z0"] = _ground(
        gpurdm.finite_volume(_plume(ARCS, edges, False)), deep
    )
    curves["Wilson's formula"] = exact.wilson_plume(ARCS, 1.0, 1.0, 1.0) / 0.4
    for name, keys in runs.items():
        result = gpurdm.run(_plume(ARCS, edges, **keys))
        curves[name] = _ground(result, deep)
        if name.endswith("50"):
            curves[f"{name}, d = 10"] = _ground(result, fixed)
    for name, theta in curves.items():
        style = {
            "finite volumes": "k",
            "finite volumes, wall at z0": "k--",
            "Wilson's formula": "k:",
        }.get(name, ".-")
        axes[0, 0].loglog(ARCS, np.where(theta > 0, theta, np.nan), style, linewidth=1, label=name)
        axes[0, 1].semilogx(ARCS, theta * ARCS, style, linewidth=1)
    axes[0, 0].set(
        title="Fig. 4: at the ground", xlabel="x / z0", ylabel=r"$\Theta$", ylim=(1e-10, 0.1)
    )
    axes[0, 1].set(title="Fig. 5: the same, times x", xlabel="x / z0", ylabel=r"$\Phi$")
    table(
        ["Phi at x / z0 =", "1e2", "1e3", "1e4", "1e5"],
        ([name, *(theta * ARCS)[::2]] for name, theta in curves.items()),
    )

    levels = np.append(0, np.geomspace(2, 1000, 30))
    middles = np.sqrt(np.maximum(levels[:-1], 0.5) * levels[1:])
    walk = {"shifted": False, "scheme": "log-height", "scheme_options": {"gamma": 0.1}}
    for panel, title, shown in (
        (
            axes[1, 0],
            "Fig. 6a: Gaussian",
            {f"nu = {nu}": runs[f"Gaussian, nu = {nu}"] for nu in (1, 10)},
        ),
        (axes[1, 1], "Fig. 6b: the walk in ln z", {"gamma = 0.1": walk, "Langevin": langevin}),
    ):
        panel.semilogy(
            gpurdm.finite_volume(_plume([2e3], levels)).concentration[0] / 0.4e-3,
            middles,
            "k",
            linewidth=1,
            label="finite volumes",
        )
        for name, keys in shown.items():
            result = gpurdm.run(_plume([2e3], levels, **keys | {"particles": 3e5}))
            panel.plot(result.concentration[0] / 0.4e-3, middles, ".", label=name)
        panel.set(title=f"{title}, x = 2000 z0", xlabel=r"1000 $\Theta$", ylabel="z / z0")
    save(figure, folder / "wilson_yee_plume.png")
