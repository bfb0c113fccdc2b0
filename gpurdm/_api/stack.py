"""Joins the results of many cases into one Dataset."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engines import engine_for
from .._results.conventions import without_fill_values
from .many import Batch

if TYPE_CHECKING:
    import xarray as xr


def stack(results: list["xr.Dataset"], batch: Batch) -> "xr.Dataset":
    """Return the results of a batch, joined along a new dimension `case`.

    The keys that the batch changes become coordinates, and the engine's `BY_CASE` attributes become
    variables. Any other attribute is kept only if all the cases agree on it.
    """
    import xarray as xr

    engine = engine_for(batch.cases[0].data)
    bounds = {
        name: results[0][name] for name in results[0].data_vars if str(name).endswith("_bounds")
    }
    parts = [result.drop_vars(list(bounds)) for result in results]
    amounts = {
        name: values for part in parts for name, values in part.items() if f"{name}_stderr" in part
    }
    for name, amount in amounts.items():  # an amount that a case lacks, such as a deposit, is 0
        zeros = dict.fromkeys([name, f"{name}_stderr"], xr.zeros_like(amount))
        parts = [part if name in part else part.assign(zeros) for part in parts]
    dataset = xr.concat(
        parts, "case", data_vars="all", coords="minimal", compat="override", join="exact"
    )
    dataset = dataset.assign(bounds).assign_coords(
        case=("case", np.arange(len(results)), {"long_name": "case number", "units": "1"}),
        case_name=_column(batch.names, "name of the case"),
    )
    for key, values in batch.changes.items():
        name = key.rpartition(".")[2]
        if key in engine.BY_CASE or any(isinstance(value, list | dict) for value in values):
            continue  # the attribute `case` records these
        column = _column(values, key, engine.KEYS.units.get(name, "1"))
        if name in ("x", "y", "z", "dt", "gamma", "m"):  # alone, these would clash or mislead
            name = f"case_{key.replace('.', '_')}"
        dataset = dataset.assign_coords({name: column})
    for name, long_name in engine.BY_CASE.items():
        values = [result.attrs.get(name) for result in results]
        if any(value is not None for value in values):
            dataset[name] = _column(values, long_name)

    shared = {
        key: value
        for key, value in results[0].attrs.items()
        if all(result.attrs.get(key) == value for result in results)
    }
    cases = [json.loads(result.attrs["case"]) for result in results]
    dataset.attrs = {"title": "gpurdm results"} | shared | {"case": json.dumps(cases)}
    return without_fill_values(dataset)


def _column(
    values: list[Any], long_name: str, units: str = "1"
) -> tuple[str, np.ndarray, dict[str, str]]:
    """Return one value for each case as a variable: text if any is text or a bool, else numbers."""
    if any(isinstance(value, str | bool) for value in values):
        texts = ["" if value is None else str(value) for value in values]
        return "case", np.array(texts, object), {"long_name": long_name}
    numbers = [np.nan if value is None else value for value in values]
    dtype = np.uint64 if long_name == "seed" else None
    return "case", np.array(numbers, dtype), {"long_name": long_name, "units": units}
