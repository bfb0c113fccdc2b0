"""Runs every example, and the code in the manual."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from bench.cases import ROOT
from gpurdm._case.sections import dotted_keys
from gpurdm._cli import main
from gpurdm._engines.column.case.schema import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.toml")))
def test_an_example_case_runs_with_no_warning(name, capsys):
    assert main(["run", f"examples/{name}", "-o", "result.nc", "--plot", "figure.png"]) == 0
    assert capsys.readouterr().err == ""
    assert np.isfinite(xr.load_dataset("result.nc").concentration).all()


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_an_example_script_runs(name, capsys):
    runpy.run_path(f"examples/{name}")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page):
    """A block that opens with a file's name is saved under it. Commands run unless they need a
    cluster; the Python blocks run as one script."""
    script = []
    for language, text in blocks(page):
        if name := re.match(r"# (\S+\.(toml|csv))\n", text):
            Path(name[1]).write_text(text)
        elif language == "python":
            script.append(text)
        elif language == "sh":
            for line in re.findall(r"^gpurdm (run .*)", text, re.M):
                assert "--scheduler" in line or main(shlex.split(line)) == 0, line
    Path("page.py").write_text("\n".join(script))
    done = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert done.returncode == 0 and "AccuracyWarning" not in done.stderr, done.stderr


def test_the_case_reference_names_every_key():
    text = (ROOT / "docs" / "cases.md").read_text() + (ROOT / "docs" / "files.md").read_text()
    assert [
        key
        for key in dotted_keys(KEYS.model)
        if not re.search(rf"`[^`\n]*\b{key.split('.')[-1]}\b[^`\n]*`", text)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
