"""The diffusivity of a result, from its record of the case."""

import json
import warnings
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._case.load import read_case
from gpurdm._results.panels import evenly_spaced, label_axis, legend_beside, raised
from gpurdm._results.wording import duration

from ..case.resolve import resolve

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def profiles_of(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """Return rows of z and K within the grid, by label. There is a profile for each case or time at
    which K differs."""
    if "case" not in result.attrs or "z_bounds" not in result:
        return {}
    cases, profiles = json.loads(result.attrs["case"]), {}
    named = {"": cases}
    if isinstance(cases, list):
        numbers, names = (np.atleast_1d(result[name].values) for name in ("case", "case_name"))
        named = {
            str(names[n])[:40]: cases[int(numbers[n])] for n in evenly_spaced(len(numbers), 40)
        }
    for name, case in named.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run has given them
            problem = resolve(read_case(case))
        low, high = np.clip(result["z_bounds"].values.ravel()[[0, -1]], *problem.walls)
        moments = {name: 0.0}
        if problem.curve.times is not None:
            times = np.atleast_1d(result["time"].values)
            times = times[evenly_spaced(len(times), 8)] if not name else times[-1:]
            moments = {name or f"t = {duration(time, 5)}": time for time in times}
        for label, time in moments.items() if high > low else ():
            table = problem.curve.at_time(time).between(low, high)
            # Between its nodes, a straight line is a curve on a logarithmic axis.
            nodes = np.arange(len(table.z))
            places = np.union1d(np.linspace(0, nodes[-1], 400), nodes)
            profiles[label] = np.array([np.interp(places, nodes, v) for v in (table.z, table.k[0])])
    first = next(iter(profiles.values()), None)
    same = first is not None and all(np.array_equal(first, other) for other in profiles.values())
    return {"": first} if same and first is not None else profiles


def draw_profiles(axes: "Axes", result: "xr.Dataset", profiles: dict[str, np.ndarray]) -> None:
    """Draw K over the heights of the grid, from profiles as `profiles_of` returns them."""
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(profiles)))
    handles = [
        axes.plot(k, z, color=colour if len(profiles) > 1 else "0.2")[0]
        for (z, k), colour in zip(profiles.values(), colours, strict=True)
    ]
    if len(profiles) > 1:
        legend_beside(axes, handles, list(profiles))
    k = np.concatenate([k for _, k in profiles.values()])
    if (k > 0).any() and k.max() > 30 * np.quantile(k[k > 0], 0.25):
        axes.set_xscale("log")
        if k.max() > 1e3 * k[k > 0].min():  # then decades are ticks enough
            axes.xaxis.set_major_formatter(lambda at, _: "10" + raised(str(round(np.log10(at)))))
            axes.minorticks_off()
    else:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=4)
    label_axis(axes, "y", result, "z")
    axes.set(xlabel=f"K ({raised('m2 s-1')})", title="diffusivity")
    axes.grid(alpha=0.25)
