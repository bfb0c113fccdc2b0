"""Runs one case, and sets each of its numbers against the reference solution."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

import gpurdm

from .draw import Case
from .reference import Solution, solution_and_error

# Noise alone passes this in about one number of three million; a sweep has some 30,000.
SIGMAS = 5.0


@dataclass(frozen=True)
class Outcome:
    warning: str | None
    wrong: list[str]
    numbers: int
    vague: int  # of them, those that the reference solution is too rough to judge
    worst: float  # the largest error over the one allowed, less two standard errors
    steps: int | None
    seconds: float  # of CPU


def try_case(case: Case, particles: int, threads: int | None = None) -> Outcome:
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = gpurdm.run(case | {"particles": particles}, threads=threads)
        except Exception as error:  # an ordinary case that does not run counts as wrong
            return Outcome(None, [repr(error)], 0, 0, np.inf, None, time.process_time() - began)
    seconds = time.process_time() - began
    # The warning about similarity theory concerns the model, not the numbers.
    said = [str(each.message) for each in caught if "similarity" not in str(each.message)]
    findings = compare(result, *solution_and_error(case))
    if findings[0] and "x_mean" in result:  # a slower and sharper solution decides
        findings = compare(result, *solution_and_error(case, effort=6))
    return Outcome(said[0] if said else None, *findings, result.attrs.get("steps"), seconds)


def compare(
    result: xr.Dataset, solution: Solution, uncertainty: Solution
) -> tuple[list[str], int, int, float]:
    """A number is wrong if its error passes what the tolerance allows by more than its noise and
    the reference's own uncertainty can explain."""
    wrong, numbers, vague, worst = [], 0, 0, 0.0
    for name in sorted(solution.keys() & set(result.data_vars)):
        found = result[name].values
        expected, unsure = (
            np.reshape(values[name], found.shape) for values in (solution, uncertainty)
        )
        if {"x", "time"} <= set(result[name].dims):
            x = result[name].dims.index("x")
            ringing = unsure.max(axis=x, keepdims=True, where=np.isfinite(unsure), initial=0)
            unsure = np.maximum(unsure, ringing / 2)
        if not name.endswith("_mean"):  # what lies below 0 is the reference solution's own error
            unsure = np.maximum(unsure, -expected)
        noise, allowed = _noise_and_allowance(result, name, expected, solution)
        misfit = np.maximum(np.abs(found - expected) - unsure, 0)
        known = np.isfinite(expected + noise)
        bad = known & ~(misfit <= allowed + SIGMAS * noise)
        numbers += int(known.sum())
        vague += int((unsure > allowed + noise)[known].sum())
        worst = max(
            worst, float(((misfit - 2 * noise) / np.maximum(allowed, 1e-300))[known].max(initial=0))
        )
        for index in np.argwhere(bad)[:3]:
            at = tuple(index.tolist())
            wrong.append(
                f"{name}{list(at)} = {found[at]:.4g} +- {noise[at]:.2g}, not {expected[at]:.4g}"
            )
    return wrong, numbers, vague, worst


def _noise_and_allowance(
    result: xr.Dataset, name: str, expected: np.ndarray, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    kind, particles = "mass" if "time" in result.dims else "flux", result.attrs["particles"]
    released = result[f"{kind}_released"].values
    # No particle weighs more than twice what it would if all had the same weight.
    heaviest = 2 * released[-1] / particles
    if f"{name}_stderr" in result:
        found, noise = result[name].values, result[f"{name}_stderr"].values
        # A count that is low by chance has a low standard error too.
        low = np.divide(
            expected, found, np.ones(found.shape), where=(found > 0) & (found < expected)
        )
        noise = noise * np.sqrt(np.minimum(low, 25))
        # The reference solution's transforms leave a ripple of this size.
        axes = tuple(n for n, dim in enumerate(result[name].dims) if dim != "source")
        ripple = (
            3e-5
            * np.abs(expected).max(axes, keepdims=True)
            * ("y" in result.dims or "x" in result.dims)
        )
        return noise, np.maximum(0.02 * np.abs(expected), noise) + ripple
    if name.startswith(kind):
        share = np.clip(np.minimum(expected, released - expected), 0, None)
        noise = np.sqrt(heaviest * (share + heaviest))
        ripple = (
            1e-3
            * (released - solution[f"{kind}_decayed"])
            * (
                name.endswith("outside")
                and ("y" in result.dims or {"x", "time"} <= set(result.dims))
            )
        )
        return noise, np.maximum(0.02 * np.abs(expected), noise) + ripple
    spread = solution[f"{name[0]}_std"]
    # Decay takes weight, and not particles.
    count = (
        (released - solution["mass_deposited"])
        / heaviest
        * np.minimum(1, 10 * _outlasting(solution))
    )
    kurtosis = 4 + 3 * np.nan_to_num(result[f"{name[0]}_skewness"].values) ** 2
    noise = spread * np.sqrt(
        (1 if name.endswith("mean") else (kurtosis - 1) / 4) / np.maximum(count, 1)
    )
    noise = np.where(count > 100, noise, np.nan)
    return noise, np.maximum(0.01 * spread, noise) + 1e-4 * np.abs(solution[f"{name[0]}_mean"]) * (
        name[0] == "x"
    )


def _outlasting(solution: Solution) -> np.ndarray:
    """Where material both decays and deposits, few particles may be left although little mass lies
    on the ground. The share that remains of what has not decayed tells that."""
    return solution["mass_remaining"] / np.maximum(
        solution["mass_remaining"] + solution["mass_deposited"], 1e-300
    )
