"""GPUs as people really have them: old, busy, failing, or without the right software."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import assert_same_bits, command

import gpurdm
from bench.cases import K_EQUALS_Z, ROOT, column
from gpurdm._backends import gpus
from gpurdm._backends.launches import LaunchSizer
from gpurdm._cli import main

SMALL = column(K_EQUALS_Z, 1.0, [1], (0, 6), dt=0.25, particles=9001)


@pytest.fixture
def pci(tmp_path, monkeypatch):
    """A machine with an NVIDIA card in it."""
    (tmp_path / "0000:01:00.0").mkdir()
    (tmp_path / "0000:01:00.0" / "vendor").write_text("0x10de\n")
    (tmp_path / "0000:01:00.0" / "class").write_text("0x030200\n")
    monkeypatch.setattr(gpus, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


@pytest.mark.parametrize(
    ("state", "cure"),
    [
        ({"driver": 12040}, "driver is for CUDA 12.4.*extra `cuda12`"),
        ({"driver": 11080}, "driver is for CUDA 11.8.*525 or later"),
        ({"driver": 0}, "cannot reach the NVIDIA GPU.*install the driver"),
        ({"devices": 0}, "cannot reach the NVIDIA GPU.*container"),
        ({"capability": 70}, "NVRTC 13 cannot build for sm_70.*extra `cuda12`"),
        ({"busy": {0}}, "GPU 0 failed.*busy"),
        (None, "there is an NVIDIA GPU, but CuPy is not installed.*extra `cuda12`"),
    ],
)
def test_a_gpu_that_cannot_be_used_is_reported_with_the_cure(
    emulated_gpu, pci, monkeypatch, capsys, state, cure
):
    vars(emulated_gpu).update(state or {})
    if state is None:
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.warns(UserWarning, match=f"not using the GPU: .*{cure}"):
        assert gpurdm.run(SMALL).attrs["backend"] == "cpu"
    monkeypatch.setattr("gpurdm._doctor.BACKENDS", {"cuda": None})
    assert main(["doctor"]) == 1
    assert "cuda   FAILED" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_a_gpu_that_the_user_hides_is_not_missed(emulated_gpu, pci, monkeypatch):
    emulated_gpu.devices = 0
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert gpurdm.run(SMALL).attrs["backend"] == "cpu"


@pytest.mark.parametrize("trouble", ["busy", "failing"])
@pytest.mark.parametrize("bad", [0, 2])
def test_one_bad_card_does_not_end_the_run(emulated_gpu, monkeypatch, trouble, bad):
    monkeypatch.setattr("gpurdm._execution.ranges._FIRST_RANGE_WORK", 1)
    whole = gpurdm.run(SMALL, backend="cuda")
    emulated_gpu.devices, emulated_gpu.launches = 3, []
    setattr(emulated_gpu, trouble, {bad})
    with pytest.warns(UserWarning, match=f"GPU {bad} failed"):
        assert_same_bits(whole, gpurdm.run(SMALL, backend="cuda"))
    assert {launch["device"] for launch in emulated_gpu.launches} == {0, 1, 2} - {bad}


@pytest.mark.slow
def test_advance_works_on_the_arrays_own_gpu(emulated_gpu):
    emulated_gpu.devices, z = 2, np.linspace(0, 1, 50)
    with gpus.on_device(1):
        given = emulated_gpu.asarray(z)
    emulated_gpu.busy, k = {0}, gpurdm.Diffusivity.parabolic(1, 1)
    try:
        found = gpurdm.advance(given, k, 0.01, seed=1)
    finally:
        emulated_gpu.busy = set()
        emulated_gpu.cuda.runtime.setDevice(0)
    assert found.device.id == 1
    np.testing.assert_allclose(found.get(), gpurdm.advance(z, k, 0.01, seed=1, backend="numpy"))


@pytest.mark.parametrize("sign", [1, -1])
def test_particles_leave_a_still_layers_edge_at_0(cupy, sign):
    """A GPU takes the subnormal number next to 0 for 0 itself."""
    k = gpurdm.Diffusivity.table(sign * np.array([-1, 0, 0, 1]), [1, 1, 0, 0])
    z = gpurdm.advance(np.zeros(100, np.float32), k, 1e-3, seed=1, backend="cuda")
    assert (sign * z < 0).all()


@pytest.mark.parametrize("late", [1, 1e-4])
@pytest.mark.parametrize("steps_per_second", [1e8, 1e12])
def test_no_launch_nears_the_watchdog(steps_per_second, late):
    """A modelled card of 20 processors, in float64 at the slow end. Late segments may find nearly
    every particle deposited."""
    costs, fewest = np.full(40, 4096.0), 20 * 256
    true, times = costs * np.where(np.arange(40) < 2, 1, late) / steps_per_second, []
    sizer = LaunchSizer(costs, fewest, 8 * fewest)
    for _, batch in sizer.batches(int(300 / true.sum())):
        first = 0
        while first < 40:
            end = sizer.end_segment(first, batch)
            times.append(2e-5 + true[first:end].sum() * max(batch, fewest))
            sizer.add_timing(first, end, batch, times[-1])
            first = end
    assert max(times) < 1 and np.mean(times) > 0.03


@pytest.mark.slow
def test_cupy_needs_no_home_folder(tmp_path):
    pytest.importorskip("cupy")
    (tmp_path / "a file").touch()
    environment = os.environ | {"HOME": str(tmp_path / "a file" / "home")}
    environment.pop("CUPY_CACHE_DIR", None)
    line = command("run", ROOT / "examples" / "pycnocline.toml", "--backend", "cpu")
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_real_cupy_takes_the_launchs_arguments():
    """.ci/run repeats this with the oldest CuPy that gpurdm allows."""
    version = pytest.importorskip("cupy").__version__
    script = ROOT / "tests" / "support" / "real_cupy_launch.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stdout.strip() == version, done.stderr
