"""The few lines that the command prints about a result."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._results.wording import duration, name_of, percent, place, printable, text_table, trust

from .dataset import all_sources

if TYPE_CHECKING:
    import xarray as xr

_FATES = {
    "remaining": "is still in the fluid",
    "deposited": "has deposited",
    "decayed": "has decayed",
}


def summarise(result: "xr.Dataset", seconds: float, warnings: int) -> str:
    """Return the summary of a result that took so many seconds, and gave so many warnings about its
    accuracy."""
    attrs, by_source, result = result.attrs, _by_source(result), all_sources(result)
    lines = [] if "diffusivity" not in attrs else [f"diffusivity  {attrs['diffusivity']}"]
    if "case" in result.dims:
        lines.append(f"cases        {result.sizes['case']}")
        columns, words = _by_case(result), _highest_case(result)
    else:
        step = f"{attrs['dx']:.4g} m" if "dx" in attrs else duration(attrs["dt"], 3)
        count = (
            f"{attrs['steps']:,} step{'s' * (attrs['steps'] != 1)}" if "steps" in attrs else "steps"
        )
        lines += [
            f"scheme       {attrs['scheme']}, {count} of up to {step}",
            f"particles    {attrs['particles']:,} in {attrs['precision']}, seed {attrs['seed']}",
        ]
        columns, words = _by_output(result), _outcome(result)
    lines.append(
        f"backend      {attrs['backend']} ({attrs.get('hardware', 'varied')}), {seconds:.1f} s"
    )
    lines += [
        "",
        *text_table(columns),
        "",
        *([*text_table(by_source), ""] if by_source else []),
        *textwrap.wrap(words, 96),
        *textwrap.wrap(trust(result, warnings, "K itself"), 96),
    ]
    return printable(lines)


def _lead(result: "xr.Dataset") -> tuple[str, str]:
    """Return the dimension that counts the outputs, and the quantity that the budget is of."""
    return ("time", "mass") if "time" in result.dims else ("x", "flux")


def _peak(result: "xr.Dataset", name: str = "concentration") -> str:
    """Return a clause that gives a variable's highest value and its place."""
    field = result[name]
    if not (field > 0).any():
        return f"the {name_of(field)} is 0 in every cell"
    cell = result.isel(
        dict(zip(field.dims, np.unravel_index(np.nanargmax(field), field.shape), strict=True))
    )
    where = ", ".join(place(cell, str(dim)) for dim in field.dims if dim != "case")
    return (
        f"the {name_of(field)} {'peaks at' if where else 'is'} {float(cell[name]):.3g} "
        f"+- {float(cell[f'{name}_stderr']):.2g} {field.attrs['units']}"
        + f", at {where}"
        * bool(where)
    )


def _outcome(result: "xr.Dataset") -> str:
    """Return sentences on the peak, and on the fate of the release by the last output."""
    lead, kind = _lead(result)
    last = result.isel({lead: -1})
    if not (released := float(last[f"{kind}_released"])):
        return "Nothing was released."
    fractions = {name: float(last[f"{kind}_{name}"]) / released for name in (*_FATES, "outside")}
    fates = [
        f"{percent(fractions[name])} {words}"
        for name, words in _FATES.items()
        if fractions[name] > 0
    ]
    outside = f", and {percent(fractions['outside'])} is in the fluid off the grid" * (
        fractions["outside"] > 0
    )
    fate = f"of what was released, {', '.join(fates)}{outside}."
    if lead == "x":
        return f"Over the whole grid, {_peak(result)}. At {place(last, 'x')}, {fate}"
    peaks = "; ".join(_peak(last, name) for name in ("concentration", "exposure") if name in last)
    return f"After {duration(float(last['time']))}, {peaks}. By then, {fate}"


def _highest_case(result: "xr.Dataset") -> str:
    field = result["concentration"].fillna(0)
    top = result.isel(
        case=int(field.max([dim for dim in field.dims if dim != "case"]).values.argmax())
    )
    return f"The highest of these is case {str(top['case_name'].values)[:30]}: {_peak(top)}."


def _peaks(result: "xr.Dataset", lead: str) -> dict[str, np.ndarray]:
    """Return table columns of the highest concentration and its standard error, for each value of
    `lead`."""
    values, errors = (
        result[name].values.reshape(result.sizes[lead], -1)
        for name in ("concentration", "concentration_stderr")
    )
    at = np.arange(len(values)), np.nan_to_num(values).argmax(axis=1)
    return {f"peak ({result['concentration'].attrs['units']})": values[at], "stderr": errors[at]}


def _by_source(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """Return the columns of a table with a row for each source, or none if the result has no maps
    by source or is of many cases."""
    if "source" not in result.dims or "case" in result.dims:
        return {}
    return {"source": result["source"].values} | _peaks(result.transpose("source", ...), "source")


def _by_case(result: "xr.Dataset") -> dict[str, np.ndarray]:
    lead, kind = _lead(result)
    columns = {"case": result["case_name"].values} | _peaks(result, "case")
    columns |= _budget(result.isel({lead: -1}), kind)
    return columns | {name: result[name].values for name in ("particles", "seed")}


def _by_output(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """Return the columns of a table with a row for each output."""
    lead, kind = _lead(result)
    columns = {"x (m)": result[lead].values}
    if lead == "time":
        columns = {"time": np.array([duration(time, 5) for time in result[lead].values])}
    columns |= _peaks(result, lead)
    columns |= {
        f"{name} (m)": result[name].values
        for name in ("x_mean", "z_mean", "z_std")
        if name in result
    }
    return columns | _budget(result, kind)


def _budget(result: "xr.Dataset", kind: str) -> dict[str, np.ndarray]:
    terms = {part: result[f"{kind}_{part}"] for part in (*_FATES, "outside")}
    return {
        f"{part} ({term.attrs['units']})": term.values
        for part, term in terms.items()
        if part == "remaining" or term.values.any()
    }
