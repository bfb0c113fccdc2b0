"""The few lines that the command prints about a result."""

import json
from typing import TYPE_CHECKING

import numpy as np

from .dataset import units_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 12


def summarise(result: "xr.Dataset", seconds: float) -> str:
    attrs = result.attrs
    lines = [] if "diffusivity" not in attrs else [f"diffusivity  {attrs['diffusivity']}"]
    if "case" in result.dims:
        lines.append(f"cases        {result.sizes['case']}")
        columns = {"case": result["case_name"].values}
        columns |= {name: result[name].values for name in ("particles", "seed", "relative_error")}
    else:
        step = f"dx up to {attrs['dx']:.4g} m" if "dx" in attrs else f"dt up to {attrs['dt']:.4g} s"
        steps = (
            f"{attrs['steps']:,} step{'s' * (attrs['steps'] != 1)}, " if "steps" in attrs else ""
        )
        over = attrs["step_error"] / json.loads(attrs["case"])["tolerance"]
        bias = f"steps {over:.2g} times the tolerance" if over > 1 else "steps within tolerance"
        lines += [
            f"scheme       {attrs['scheme']}, {steps}{step}",
            f"particles    {attrs['particles']:,} in {attrs['precision']}, seed {attrs['seed']}",
            f"error        sampling {attrs['relative_error']:.2%}; {bias}",
        ]
        columns = _by_output(result)
    lines += [
        f"backend      {attrs['backend']} ({attrs.get('hardware', 'varied')}), {seconds:.1f} s",
        "",
        *_table(columns),
    ]
    return "\n".join(
        "".join(char if char.isprintable() else "?" for char in line) for line in lines
    )


def _by_output(result: "xr.Dataset") -> dict[str, np.ndarray]:
    lead, kind = ("time", "mass") if "time" in result.dims else ("x", "flux")
    field = result["concentration"]
    flat = field.values.reshape(field.sizes[lead], -1)
    peak = np.nan_to_num(flat).argmax(axis=1)[:, None]
    columns = {
        f"{lead} ({units_of(result[lead])})": result[lead].values,
        f"peak ({field.attrs['units']})": np.take_along_axis(flat, peak, 1)[:, 0],
        "stderr": np.take_along_axis(
            result["concentration_stderr"].values.reshape(flat.shape), peak, 1
        )[:, 0],
    }
    columns |= {
        f"{name} (m)": result[name].values
        for name in ("x_mean", "z_mean", "z_std")
        if name in result
    }
    for part in ("remaining", "deposited", "decayed", "outside"):
        variable = result[f"{kind}_{part}"]
        if part == "remaining" or variable.values.any():
            columns[f"{part} ({variable.attrs['units']})"] = variable.values
    return columns


def _table(columns: dict[str, np.ndarray]) -> list[str]:
    count = len(next(iter(columns.values())))
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_ROWS)).round().astype(int))
    cells = [
        [
            name,
            *(
                f"{value:.5g}" if isinstance(value, float) else str(value)[:30]
                for value in values[shown]
            ),
        ]
        for name, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    rows = [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in zip(*cells, strict=True)
    ]
    return rows + ([f"({len(shown)} of {count:,} rows)"] if count > len(shown) else [])
