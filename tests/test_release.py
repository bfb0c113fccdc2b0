"""The sdist and the wheel built from it, used outside the checkout."""

import os
import subprocess
import sys
import zipfile

import pytest
import xarray as xr

import gpurdm
from bench.cases import ROOT


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs the wheel's own command, with nothing of the checkout on the path."""
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT],
        check=True,
        capture_output=True,
    )
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {
            "gpurdm",
            f"gpurdm-{gpurdm.__version__}.dist-info",
        }
        archive.extractall(folder / "site")

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(folder / "site")}
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )

    assert run(
        "-c", "from gpurdm._backends.base import *; print(kernel_folder())"
    ).stdout.startswith(str(folder))
    return run


@pytest.mark.slow
def test_the_wheel_works_and_the_changelog_has_its_version(installed):
    report = installed("-m", "gpurdm", "doctor")
    assert report.returncode == 0 and "cpu    ok" in report.stdout
    assert f"## {gpurdm.__version__}" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.slow
def test_the_wheel_has_its_examples(installed):
    listed = installed("-m", "gpurdm", "example").stdout
    assert all(path.stem in listed for path in (ROOT / "examples").glob("*.toml"))
    advice = installed("-m", "gpurdm", "example", "pycnocline").stdout.splitlines()[-1]
    assert "wrote pycnocline.nc and pycnocline.png" in installed("-m", *advice.split()).stdout


@pytest.mark.slow
def test_the_wheel_runs_every_reference_case(installed, shared, tmp_path):
    fjord = (
        (shared / "cases" / "fjord.toml")
        .read_text()
        .replace("../data", (shared / "data").as_posix())
    )
    fewer = fjord.replace("1_000_000", "20_000")
    (tmp_path / "fjord.toml").write_text(f'scheme = "ermak-nasstrom"\ndt = 10\n{fewer}')
    for case in [*sorted((shared / "cases").glob("*.toml")), tmp_path / "fjord.toml"]:
        done = installed(
            "-m", "gpurdm", "run", case, "-o", tmp_path / "result.nc", "--backend", "cpu"
        )
        assert done.returncode == 0, done.stderr
        assert case.parent == tmp_path or done.stderr == ""
        assert xr.load_dataset(tmp_path / "result.nc").concentration.max() > 0


def test_the_public_names():
    """Each is a promise to keep. Adding one should be a decision."""
    public = {name for name in dir(gpurdm) if not name.startswith("_")}
    assert public == {
        "AccuracyWarning",
        "Diffusivity",
        "advance",
        "double_block",
        "exact",
        "finite_volume",
        "invert",
        "opendrift",
        "plot",
        "trajectories",
        "run",
    }
