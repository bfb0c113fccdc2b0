"""A real Dask cluster of separate processes, on loopback."""

import os
import signal
import subprocess
import sys

import pytest
import xarray as xr
from support import assert_same_bits, command, fake_cupy
from support.clusters import two_workers

import gpurdm
from bench.cases import K_EQUALS_Z, column
from gpurdm._execution.cluster import ClusterPool

pytestmark = pytest.mark.slow

CASE = """
particles = 600_000
seed = 1
[diffusivity]
file = "k.csv"
[[source]]
z = 1.0
mass = 1.0
[output]
times = [0.3, 2.0]
z = { min = 0, max = 3, bins = 30 }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "k.csv").write_text("z,K\n0,0\n1,1\n2,0.1\n3,0.5\n")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_the_same_bits_with_no_files_a_dead_worker_and_few_tasks(client, case, monkeypatch):
    local = gpurdm.run(case, backend="cpu")
    assert_same_bits(local, gpurdm.run(case, client=client, backend="cpu"))

    monkeypatch.setattr(ClusterPool, "range_seconds", 0.01)
    submit, tasks, killed = ClusterPool.submit, [], []

    def watched(pool, job, first, count):
        (case.parent / "k.csv").unlink(missing_ok=True)
        tasks.append(len(client.cluster.scheduler.tasks))
        if job.seed == 1 and first > 200_000 and not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)
        return submit(pool, job, first, count)

    monkeypatch.setattr(ClusterPool, "submit", watched)
    assert_same_bits(local, gpurdm.run(case, client=client, backend="cpu"))
    assert killed and len(tasks) > 40 and max(tasks) < 20


def test_the_command_line_takes_a_scheduler(client, case):
    output = case.parent / "result.nc"
    line = command(
        "run", case, "-o", output, "--backend", "cpu", "--scheduler", client.scheduler.address
    )
    assert "Dask cluster" in subprocess.check_output(line, text=True)
    assert_same_bits(gpurdm.run(case, backend="cpu"), xr.load_dataset(output))


def test_a_worker_with_other_kernels_is_refused(client, case, monkeypatch):
    monkeypatch.setattr("gpurdm._execution.worker.__version__", "0.0.0")
    with pytest.raises(ValueError, match="install the same on both"):
        gpurdm.run(case, client=client)


def test_something_else_as_client_is_refused(case):
    pytest.importorskip("distributed")
    with pytest.raises(ValueError, match="client must be"):
        gpurdm.run(case, client="a string")


@pytest.fixture
def mixed():
    """The second worker has three GPUs, and the first none."""
    with two_workers() as client:
        plain, rich = sorted(client.nthreads())
        client.run(fake_cupy.install, 0, workers=[plain])
        client.run(fake_cupy.install, 3, workers=[rich])
        yield client, plain, rich


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="the CUDA stand-in needs Linux")
def test_workers_with_and_without_gpus(mixed, emulated_gpu, monkeypatch):
    client, plain, rich = mixed
    case = column(K_EQUALS_Z, 1.0, [1], (0, 6), dt=0.25, particles=30_000)
    local = gpurdm.run(case, backend="cuda")
    for backend in ("auto", "cuda"):
        with pytest.warns(
            UserWarning, match="1 of 2 workers stay idle: (they lack )?the backend 'cuda'"
        ):
            assert_same_bits(local, gpurdm.run(case, client=client, backend=backend))
    assert client.run(fake_cupy.devices_used) == {plain: set(), rich: {0, 1, 2}}
    assert "2 threads" in gpurdm.run(case, client=client, backend="cpu").attrs["hardware"]

    # Its nanny brings the worker back with no GPU, and the run must not wait for ever.
    submit, victim = ClusterPool.submit, [client.run(os.getpid)[rich]]

    def killing(*arguments):
        while victim:
            os.kill(victim.pop(), signal.SIGKILL)
        return submit(*arguments)

    monkeypatch.setattr(ClusterPool, "submit", killing)
    monkeypatch.setattr("gpurdm._execution.cluster._SECONDS_TO_RETURN", 1)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="no worker is left"):
        gpurdm.run(case, client=client)


def test_a_worker_with_no_gpurdm_joins_and_is_left_alone(client, case, monkeypatch, tmp_path):
    (tmp_path / "gpurdm.py").write_text("raise ImportError('not here')")
    line = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    line += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
    submit, strangers = ClusterPool.submit, []

    def joined(*arguments):
        if not strangers:
            strangers.append(
                subprocess.Popen(line, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
            )
            client.wait_for_workers(3, timeout=60)
        return submit(*arguments)

    monkeypatch.setattr(ClusterPool, "submit", joined)
    monkeypatch.setattr("gpurdm._execution.cluster._SECONDS_BETWEEN_SURVEYS", 0)
    try:
        with pytest.warns(UserWarning, match="1 of 3 workers stay idle.*install the same"):
            result = gpurdm.run(case, client=client, backend="cpu")
        assert_same_bits(result, gpurdm.run(case, backend="cpu"))
        assert strangers[0].poll() is None
    finally:
        strangers[0].terminate()
        strangers[0].wait()
