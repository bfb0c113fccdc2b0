"""What every engine owes the core, on every backend. kernels/test_nvrtc.py compiles them all."""

import ast
import contextlib
import graphlib
import itertools
import re

import pytest
from support import fake_cupy

from bench.cases import ROOT
from gpurdm._backends import BACKENDS
from gpurdm._doctor import disagreement
from gpurdm._driver.checkpoint import Checkpoint
from gpurdm._driver.state import RunState
from gpurdm._engines import ENGINES, engine
from gpurdm._execution.cluster import ClusterPool
from gpurdm._execution.pools import LocalPool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally
from gpurdm._mixing.schemes import SCHEMES

SAMPLES = [(name, kind) for name in ENGINES for kind in engine(name).samples("float32")]
FIRSTS = list({name: (name, kind) for name, kind in reversed(SAMPLES)}.values())
each_sample = pytest.mark.parametrize(
    ("name", "kind"),
    [pytest.param(*each, marks=() if each in FIRSTS else pytest.mark.slow) for each in SAMPLES],
)


def make(name, kind, precision="float32"):
    return engine(name).samples(precision)[kind]


def bits(sample, tally):
    return tally.words.tobytes(), sample.observe(tally)[0].tobytes()


@each_sample
@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_the_kernel_agrees_with_its_numpy_reference(request, backend, name, kind, precision):
    if backend == "cuda":
        request.getfixturevalue("emulated_gpu")
    sample = make(name, kind, precision)
    assert sample().job.kernel in set(engine(name).kernels())
    close = precision == "float64" and sample().exact is None
    assert disagreement(BACKENDS[backend](), sample) < (1e-4 if close else 1)


@each_sample
@pytest.mark.parametrize("backend", list(BACKENDS))
def test_the_same_bits_for_any_ranges_and_threads(request, monkeypatch, backend, name, kind):
    if backend == "cuda":
        request.getfixturevalue("emulated_gpu").devices = 2
    whole, pieces, threaded = (make(name, kind)() for _ in range(3))
    tallies, worker = [Tally.empty(whole.job.counters) for _ in range(3)], BACKENDS[backend]()
    tallies[0].add(worker.launch(whole.job, 0, 700), 0, 700)
    for first, end in reversed(list(itertools.pairwise([0, 1, 45, 333, 700]))):
        tallies[1].add(worker.launch(pieces.job, first, end - first), first, end - first)
    monkeypatch.setattr("gpurdm._execution.ranges._FIRST_RANGE_WORK", 1)
    monkeypatch.setattr("gpurdm._backends.launches.FIRST_LAUNCH_WORK", 1)
    with contextlib.closing(LocalPool(backend, threaded.job.kernel, 3)) as pool:
        fill(pool, threaded.job, tallies[2], 700)
    assert bits(whole, tallies[0]) == bits(pieces, tallies[1]) == bits(threaded, tallies[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [each for each in FIRSTS if each[0] in ("column", "footprint")]
)
@pytest.mark.parametrize("backend", list(BACKENDS))
def test_the_same_bits_after_a_restart_on_dask_workers(
    client, emulated_gpu, tmp_path, backend, name, kind
):
    """Those are the engines that send ranges to a cluster. A flow's particles stay on their
    workers, which engines/flow/test_residence.py covers, and `advance` takes no client."""
    client.run(fake_cupy.install, 1)
    try:
        sample, again = make(name, kind)(), make(name, kind)()
        whole = Tally.empty(sample.job.counters)
        whole.add(BACKENDS[backend]().launch(sample.job, 0, 900), 0, 900)
        checkpoint = Checkpoint(tmp_path)
        checkpoint.case_json = {"seed": 1, "particles": 900}
        progress = RunState(1)
        progress.start_tally(again.job.counters)
        for end in (301, 900):
            with contextlib.closing(ClusterPool(client, backend, again.job.kernel)) as pool:
                fill(pool, again.job, progress.tally, end)
            checkpoint.save(progress)
            progress = RunState.of(checkpoint.read())
        assert bits(again, progress.tally) == bits(sample, whole)
    finally:
        client.run(fake_cupy.install, 0)


def imports(part):
    """The absolute names that a folder or a file of the package imports, for types too."""
    own = ROOT / "gpurdm" / part
    for path in [own] if own.is_file() else own.rglob("*.py"):
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = package[: len(package) - node.level + 1] if node.level else ()
                yield from (
                    ".".join([*base, *filter(None, [node.module]), each.name])
                    for each in node.names
                )
            elif isinstance(node, ast.Import):
                yield from (each.name for each in node.names)


@pytest.mark.parametrize("name", ENGINES)
def test_engines_never_use_each_other(name):
    assert set(re.findall(r"gpurdm\._engines\.(\w+)", " ".join(imports(f"_engines/{name}")))) == {
        name
    }
    headers = " ".join(path.read_text() for path in (ROOT / "kernels/engines" / name).iterdir())
    assert set(re.findall(r'#include "(?:\.\./)+(\w+)', headers)) <= {"core", "mixing"}


@pytest.mark.parametrize(
    "folder", ["_accuracy", "_backends", "_driver", "_execution", "_results", "_case", "_mixing"]
)
def test_the_core_knows_no_engine_and_no_physics(folder):
    used = " ".join(imports(folder))
    assert not set(re.findall(r"gpurdm\._engines\.(\w+)", used)) & set(ENGINES)
    if folder != "_mixing":
        text = " ".join(path.read_text() for path in (ROOT / "gpurdm" / folder).glob("*.py"))
        assert "_mixing" not in used
        assert not re.findall(rf"\b({'|'.join(SCHEMES)}|steady|settling|plume|wind)\b", text)


@pytest.mark.parametrize(
    "package",
    sorted(str(path.parent.relative_to(ROOT)) for path in ROOT.glob("gpurdm/**/__init__.py")),
)
def test_no_import_runs_in_a_circle(package):
    """Among the modules and the packages within a package."""
    prefix, parts = package.replace("/", ".").replace("\\", ".") + ".", (ROOT / package).iterdir()
    needs = {
        part.stem: {
            name.removeprefix(prefix).split(".")[0]
            for name in imports(part)
            if name.startswith(prefix)
        }
        - {part.stem}
        for part in parts
        if part.suffix == ".py" or part.is_dir()
    }
    graphlib.TopologicalSorter(needs).prepare()
