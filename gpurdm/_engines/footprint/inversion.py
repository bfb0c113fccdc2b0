"""Finds emission rates from measured concentrations, record by record."""

from typing import TYPE_CHECKING

import numpy as np

from gpurdm._errors import InputError, warn
from gpurdm._results.conventions import with_stderr, without_fill_values

from .geometry import offsets
from .measured import Measured, aligned
from .quasi_likelihood import fit
from .results.dataset import flag_attrs

if TYPE_CHECKING:
    import xarray as xr

FLAGS = {
    "not_run": "the record was not run",
    "too_few_sensors": "there are fewer measurements than unknowns",
    "unseen_source": "too few trajectories reach a region, so it is left out and the others take "
    "up what it adds (more particles may help)",
    "inseparable": "the sensors cannot tell the sources apart",
    "ill_conditioned": "the sensors can hardly tell the sources apart",
    "doubtful_record": "the record itself is doubtful",
}
_BIT = {name: 1 << bit for bit, name in enumerate(FLAGS)}
_DIMENSIONS = {"record": ["flag"], "sensor": [], "region": ["area"]}
_LARGEST_CONDITION = 20  # with columns of unit length; Crenna and others (2008) discuss it


def invert(
    result: "xr.Dataset",
    concentration: object,
    background: object = None,
    *,
    concentration_stderr: object = None,
) -> "xr.Dataset":
    """Return the emission of each region of a tower's result, in each record.

    Parameters
    ----------
    result : xarray.Dataset
        The result of one tower's case that has regions.
    concentration : array_like, xarray.DataArray, pandas.DataFrame or path
        The measured mass per m3, by record and sensor, with NaN where there is none. Values with
        labels, and the table at a path, are matched to the result by their names and times.
    background : float or array_like, optional
        The concentration upwind, as one number or one for each record. If it is left out, it is
        solved for.
    concentration_stderr : float or array_like, optional
        The standard error of the measurements, if it is known.

    Returns
    -------
    xarray.Dataset
        The emissions and their standard errors, by record and region, and a flag for each record.
    """
    if "concentration_per_flux" not in getattr(result, "data_vars", ()):
        raise InputError("invert takes the result of a tower's case that has regions")
    if "case" in result.dims:
        raise InputError("invert takes one case: choose it with result.isel(case=0)")
    result = result.swap_dims(time="record") if "time" in result.dims else result
    for dim, others in _DIMENSIONS.items():  # `sel` may have dropped some
        if dim not in result.dims:
            names = ["concentration_per_flux", "concentration_per_flux_stderr", *others]
            own = result[names].expand_dims(dim)
            result = result.drop_vars([dim, *names]).assign(own)
    given = {
        "concentration": concentration,
        "background": background,
        "concentration_stderr": concentration_stderr,
    }
    return _emissions(result, aligned(result, given))


def _emissions(result: "xr.Dataset", measured: Measured) -> "xr.Dataset":
    """Fit each record's emissions to its measurements, and return them as a Dataset."""
    import xarray as xr

    dims = "record", "sensor", "region"
    responses, errors = (
        result[f"concentration_per_flux{end}"].transpose(*dims).values for end in ("", "_stderr")
    )
    count, sensors, regions = responses.shape
    solves_background = measured.background is None
    if sensors < 1 + solves_background:
        raise InputError(
            "one sensor cannot give both an emission and the background: give the background"
        )
    excess = measured.concentration - (0 if measured.background is None else measured.background)
    found = np.full((2, count, regions + 1), np.nan)
    flag = np.zeros(count, np.int16)
    condition = np.full(count, np.nan)
    aside = offsets(result) if sensors > 2 + solves_background else None
    for n in range(count):
        own = (
            responses[n],
            errors[n],
            aside(n) if aside else 0 * errors[n],
            excess[n],
            measured.stderr[n],
        )
        flag[n], condition[n] = _solve(*own, solves_background, found[:, n])
    flag |= (
        _BIT["doubtful_record"] * ((result["flag"].values > 0) & (flag != _BIT["not_run"]))
    ).astype(np.int16)
    counts = {
        name: int((flag & bit > 0).sum())
        for name, bit in _BIT.items()
        if name not in ("not_run", "doubtful_record")
    }
    if any(counts.values()):
        reasons = "; ".join(
            f"in {number:,}, {FLAGS[name]}" for name, number in counts.items() if number
        )
        warn(f"of {count:,} records: {reasons}. See `flag`.")

    assumed = list(measured.assumed)
    solved = np.isfinite(found[0]).sum(axis=1)
    if bare := int(((solved > 0) & (solved == np.isfinite(excess).sum(axis=1))).sum()):
        assumed.append(
            f"the model is exact in {bare:,} records, with no sensor to spare to test it"
        )
    earlier = (
        result["assumed"].values if "assumed" in result else result.attrs.get("assumed", "nothing")
    )
    assumed += str(earlier).split("; ")
    attrs = {"title": "gpurdm emissions", "matched_by": measured.matched_by}
    attrs["assumed"] = "; ".join(each for each in dict.fromkeys(assumed) if each != "nothing")

    def words(name: str, per: str) -> dict[str, str]:
        unknown = {} if measured.mass else {"comment": "In the concentration's own unit of mass."}
        return {"long_name": name, "units": f"{measured.mass} {per}".strip()} | unknown

    (flux, error), area = found[..., :regions], result["area"].values
    variables = with_stderr(
        "emission", ("record", "region"), flux, error, words("emission", "m-2 s-1")
    )
    variables |= with_stderr(
        "emission_rate",
        ("record", "region"),
        flux * area,
        error * area,
        words("emission rate", "s-1"),
    )
    if solves_background:
        variables |= with_stderr(
            "background",
            "record",
            found[0, :, -1],
            found[1, :, -1],
            words("background concentration", "m-3"),
        )
    variables["condition_number"] = (
        "record",
        condition,
        {"long_name": "condition number of the system", "units": "1"},
    )
    variables["flag"] = (
        "record",
        flag,
        flag_attrs(list(FLAGS), "why an emission is doubtful or missing"),
    )
    coords = {
        name: each
        for name, each in result.coords.items()
        if each.dims in (("record",), ("region",))
    }
    return without_fill_values(xr.Dataset(variables, coords, result.attrs | attrs))


def _solve(
    response: np.ndarray,
    error: np.ndarray,
    aside: np.ndarray,
    excess: np.ndarray,
    noise: np.ndarray,
    background: bool,
    found: np.ndarray,
) -> tuple[int, float]:
    """Fill in the unknowns and their errors, the background last. Return a flag and the condition
    number."""
    if np.isnan(response).any():
        return _BIT["not_run"], np.nan
    known = np.isfinite(excess)
    if not known.any():
        return _BIT["too_few_sensors"], np.nan
    response, stderr, excess, noise = (each[known] for each in (response, error, excess, noise))
    error = stderr * (response > 0)
    seen = response.sum(axis=0) > 3 * np.linalg.norm(error, axis=0)
    flag, unknowns = _BIT["unseen_source"] * (not seen.all()), np.append(seen, background)
    if unknowns.sum() > len(excess):
        return flag | _BIT["too_few_sensors"], np.nan
    if not unknowns.any():
        return flag, np.nan
    matrix, blur, stderr = (
        np.pad(each, ((0, 0), (0, 1)), constant_values=edge)[:, unknowns]
        for each, edge in ((response, 1), (error, 0), (stderr, 0))
    )
    lengths = np.linalg.norm(matrix, axis=0)
    _, singular, ways = np.linalg.svd(matrix / lengths, full_matrices=False)
    condition = float(singular[0] / max(singular[-1], 1e-15))
    # Sampling noise alone would make equal columns look this different.
    if singular[-1] < max(3 * np.linalg.norm(blur / lengths * ways[-1]), 1e-9):
        return flag | _BIT["inseparable"], condition
    found[:, unknowns] = fit(matrix, stderr, (response * aside[known])[:, seen], excess, noise)
    return flag | _BIT["ill_conditioned"] * (condition > _LARGEST_CONDITION), condition
