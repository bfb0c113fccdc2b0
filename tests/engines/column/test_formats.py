"""The stored files come from past releases, and must never be made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import SIGMAS, assert_same_bits

import gpurdm

DATA = Path(__file__).parents[2] / "data"
NAMES = ["puff", "plume"]
# Format 1's own steps spoil the deposit of these cases, and a run says so.
old_errors = pytest.mark.filterwarnings("ignore:tolerance = 0.1 was not met")


def opened(version, name, folder):
    stored = xr.load_dataset(DATA / f"format_{version}" / f"{name}.nc")
    assert stored.attrs["format_version"] == version
    folder.mkdir(exist_ok=True)
    shutil.copy(DATA / f"format_{version}" / f"{name}.npz", folder / "checkpoint.npz")
    return stored, json.loads(stored.attrs["case"])


def resumed(case, folder):
    with pytest.warns(UserWarning, match="1,500 of these .* come from a format 1 checkpoint"):
        return gpurdm.run(case, checkpoint=folder, backend="numpy")


@old_errors
@pytest.mark.parametrize("name", NAMES)
def test_format_1_opens_whole(tmp_path, name):
    stored, case = opened(1, name, tmp_path)
    before, result = (tmp_path / "checkpoint.npz").read_bytes(), resumed(case, tmp_path)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before
    # Two corrections: the ground is a tenth of the lowest bin, and empty cells have errors.
    for each in ("concentration", "concentration_stderr"):
        stored[each] = stored[each] / xr.DataArray([0.9, 1, 1], dims="z")
    for each in ("concentration", "deposition"):
        assert (result[f"{each}_stderr"] > 0).all()
        result[f"{each}_stderr"] = result[f"{each}_stderr"] * (stored[each] > 0)
    xr.testing.assert_allclose(result, stored, rtol=1e-9)
    assert result.attrs["steps"] == stored.attrs["steps"]


@pytest.mark.slow
@old_errors
@pytest.mark.parametrize("name", NAMES)
def test_format_1_extends_and_is_then_in_todays_format(tmp_path, name):
    stored, case = opened(1, name, tmp_path / "once")
    opened(1, name, tmp_path / "twice")
    more = case | {"particles": 15_000}
    result = resumed(more, tmp_path / "once")
    resumed(case | {"particles": 4000}, tmp_path / "twice")
    assert_same_bits(result, resumed(more, tmp_path / "twice"))
    with np.load(tmp_path / "twice" / "checkpoint.npz") as archive:
        assert json.loads(archive["header"].tobytes())["format_version"] == 3

    # A tenth of it is the stored run, and the rest is like a fresh one.
    fresh = gpurdm.run(case | {"particles": 200_000, "seed": 2})
    expected = 0.1 * stored.deposition + 0.9 * fresh.deposition
    assert (np.abs(result.deposition - expected) <= SIGMAS * result.deposition_stderr).all()
    assert result.attrs["particles"] == 15_000
    ratio = result.deposition_stderr.sum() / fresh.deposition_stderr.sum() * (15 / 200) ** 0.5
    assert 0.8 < ratio < 1.25
    if name == "puff":
        np.testing.assert_allclose(result.x_std, fresh.x_std, rtol=SIGMAS / np.sqrt(3000))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_format_2_opens_whole_and_goes_on(tmp_path, name):
    stored, case = opened(2, name, tmp_path)
    xr.testing.assert_allclose(
        gpurdm.run(case, checkpoint=tmp_path, backend="numpy"), stored, rtol=1e-9
    )
    # It keeps its steps, and so gives what that release gave for twice the particles.
    more = case | {"particles": 2 * case["particles"]}
    xr.testing.assert_allclose(
        gpurdm.run(more, checkpoint=tmp_path, backend="numpy"),
        xr.load_dataset(DATA / "format_2" / f"{name}_doubled.nc"),
        rtol=1e-6,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1,500 of these")
def test_a_format_2_series_of_averages_opens_whole_and_goes_on(tmp_path):
    stored, case = opened(2, "series", tmp_path)
    result = gpurdm.run(case, checkpoint=tmp_path, backend="numpy")
    xr.testing.assert_allclose(result, stored, rtol=1e-9)
    # The new particles are scored along their paths, so they agree with that release's by chance.
    result = gpurdm.run(case | {"particles": 3000}, checkpoint=tmp_path, backend="numpy")
    doubled = xr.load_dataset(DATA / "format_2" / "series_doubled.nc")
    noise = np.hypot(result.concentration_stderr, doubled.concentration_stderr)
    assert (np.abs(result.concentration - doubled.concentration) <= SIGMAS * noise).all()


def test_format_2_averages_open_whole_and_are_pooled_with_paths(tmp_path):
    def reopened(folder, particles):
        with pytest.warns(UserWarning, match="1,500 of these .* come from a format 2 checkpoint"):
            return gpurdm.run(case | {"particles": particles}, checkpoint=folder, backend="numpy")

    stored, case = opened(2, "average", tmp_path / "once")
    opened(2, "average", tmp_path / "twice")
    xr.testing.assert_allclose(reopened(tmp_path / "once", 1500), stored, rtol=1e-9)
    result = reopened(tmp_path / "once", 6000)
    reopened(tmp_path / "twice", 2000)
    assert_same_bits(result, reopened(tmp_path / "twice", 6000))

    # A quarter of it is the stored run, and the rest is like a fresh one of 4,500 particles.
    fresh = gpurdm.run(case | {"particles": 4500, "seed": 2}, backend="numpy")
    miss = result.concentration - stored.concentration / 4 - 0.75 * fresh.concentration
    assert (np.abs(miss) <= SIGMAS * 0.75 * 2**0.5 * fresh.concentration_stderr).all()
    expected = np.hypot(stored.concentration_stderr / 4, 0.75 * fresh.concentration_stderr)
    assert 0.8 < result.concentration_stderr.sum() / expected.sum() < 1.25
