"""The few lines that the command prints about a flow's result."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._results.wording import (
    duration,
    name_of,
    percent,
    printable,
    summary_head,
    text_table,
    trust,
)

from .sources import of_all_sources

if TYPE_CHECKING:
    import xarray as xr

_FATES = {
    "remaining": "is still in the fluid",
    "exited": "has left the grid",
    "deposited": "has deposited",
    "decayed": "has decayed",
}


def summarise(result: "xr.Dataset", seconds: float, warnings: int) -> str:
    """Return the text for a run that took so many seconds and gave so many warnings."""
    result = of_all_sources(result)
    attrs, many = result.attrs, "case" in result.dims
    head = {name: attrs[name] for name in ("flow", "diffusivity", "assumed") if name in attrs}
    if many:
        head["cases"] = str(result.sizes["case"])
    else:
        head["steps"] = f"{attrs['steps']:,} of up to {duration(attrs['dt'], 3)}"
        head["particles"] = f"{attrs['particles']:,} in {attrs['precision']}, seed {attrs['seed']}"
    lines = summary_head(head, result, seconds)
    rows, lead = (result.isel(time=-1), "case") if many else (result, "time")
    times = np.array([duration(time, 5) for time in result["time"].values])
    columns = {lead: result["case_name"].values if many else times}
    if "concentration" in result:
        values, errors = (
            rows[name].values.reshape(rows.sizes[lead], -1)
            for name in ("concentration", "concentration_stderr")
        )
        at = np.arange(len(values)), np.nan_to_num(values).argmax(axis=1)
        columns |= {"peak (kg m-3)": values[at], "stderr": errors[at]}
    columns |= {
        f"{name} (kg)": rows[f"mass_{name}"].values
        for name in _FATES
        if name == "remaining" or rows[f"mass_{name}"].any()
    }
    words = [] if many else [_outcome(result.isel(time=-1))]
    words.append(trust(result, warnings, "the model's own currents and K"))
    wrapped = [line for each in words for line in textwrap.wrap(each, 96)]
    return printable([*lines, "", *text_table(columns), "", *wrapped])


def _outcome(last: "xr.Dataset") -> str:
    """Return where the material is at the last output, in a few sentences."""
    released = float(last["mass_released"])
    fractions = {words: float(last[f"mass_{name}"]) / released for name, words in _FATES.items()}
    fates = ", ".join(f"{percent(part)} {words}" for words, part in fractions.items() if part > 0)
    text = f"After {duration(float(last['time']))}, of what was released, {fates}."
    for field in (last[name] for name in ("concentration", "exposure") if name in last):
        if not field.max() > 0:
            continue
        cell = last.isel(field.argmax(...))
        axes = [name for name in ("lon", "lat", "depth", "height") if name in cell.coords]
        where = ", ".join(f"{name} = {float(cell[name]):.6g}" for name in axes)
        text += (
            f" The {name_of(field)} peaks at {float(cell[field.name]):.3g} +- "
            f"{float(cell[f'{field.name}_stderr']):.2g} {field.attrs['units']}"
        )
        text += f", at {where}." if where else "."
    if "region_mass" in last:
        held = last["region_mass"].sum("source")
        fullest = held.argmax(...)
        text += (
            f" The region {str(held['region'][fullest].values)[:40]!r} holds "
            f"{percent(float(held[fullest]) / released)}."
        )
    return text
