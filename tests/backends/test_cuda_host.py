"""The cuda backend's own logic: launches, shared memory, devices and device arrays."""

import re

import numpy as np
import pytest
from support import assert_same_bits
from support.features import FEATURES, assert_agree, plan_of, result_of

import gpurdm
from bench.cases import K_EQUALS_Z, PYCNOCLINE, column, job_of, prairie_grass_case
from bench.lanes import lane_use
from gpurdm import _doctor
from gpurdm._backends import BACKENDS, cuda, launches
from gpurdm._cli import main

SMALL = column(K_EQUALS_Z, 1.0, [1], (0, 6), dt=0.25, particles=9001)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["puff", "langevin", "changing K", "averages of a series"])
def test_cutting_a_run_into_short_launches_changes_no_bit(cupy, monkeypatch, feature):
    plan, ranges = plan_of(FEATURES[feature]), [(3, 2300)]
    monkeypatch.setattr(launches, "FIRST_LAUNCH_WORK", 1e18)
    whole = result_of(plan, "cuda", ranges)
    monkeypatch.setattr(launches, "FIRST_LAUNCH_WORK", 1)
    monkeypatch.setattr(launches, "LAUNCH_SECONDS", 1e-12)
    assert_same_bits(whole, result_of(plan, "cuda", ranges))


def test_a_slow_device_gets_one_short_segment_per_launch(emulated_gpu, monkeypatch):
    monkeypatch.setattr(launches, "FIRST_LAUNCH_WORK", 1)
    monkeypatch.setattr(launches, "LAUNCH_SECONDS", 1e-12)
    plan = plan_of(SMALL | {"dt": 1e-4})
    result_of(plan, "cuda", [(0, 100)])
    segments = [
        (launch["launch"]["first_segment"], launch["launch"]["end_segment"])
        for launch in emulated_gpu.launches
    ]
    assert segments == [(0, 1), (1, 2), (2, 3)]
    assert plan.walk.segments["steps"].max() <= 4096


def test_a_long_advance_is_cut_into_launches(emulated_gpu, monkeypatch):
    monkeypatch.setattr(launches, "LAUNCH_SECONDS", 1e-12)
    monkeypatch.setattr(launches, "FIRST_LAUNCH_WORK", 1)
    z = np.ones(40)
    found = gpurdm.advance(z, K_EQUALS_Z, 1e-4, 9001, seed=1, backend="cuda")
    assert [launch["launch"]["end_segment"] for launch in emulated_gpu.launches] == [1, 2, 3]
    np.testing.assert_allclose(
        found, gpurdm.advance(z, K_EQUALS_Z, 1e-4, 9001, seed=1, backend="cpu"), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("bins", "shared_bytes"), [(40, 160), (12_000, 48_000), (12_300, 0)])
def test_histograms_use_shared_memory_where_they_fit(cupy, bins, shared_bytes):
    plan = plan_of(
        SMALL | {"output": {"times": [1], "z": {"min": 0, "max": 6, "bins": bins}}}, "float64"
    )
    assert_agree(
        result_of(plan, "cuda", [(0, 3000)]), result_of(plan, "numpy", [(0, 3000)]), "float64"
    )
    for launch in getattr(cupy, "launches", []):
        assert launch["shared"] == shared_bytes + 8 * plan.job.first_bin


@pytest.mark.parametrize("which", [0, 1])
def test_the_stand_in_notices_a_missing_barrier(emulated_gpu, which):
    def without_barrier(code, _):
        parts = code.split("__syncthreads();")
        parts[which] += parts.pop(which + 1)
        return "__syncthreads();".join(parts)

    emulated_gpu.edit_source = without_barrier
    plan = plan_of(SMALL | {"output": {"times": [1], "z": {"min": 0, "max": 6, "bins": 400}}})
    with pytest.raises(AssertionError, match="concentration"):
        assert_agree(
            result_of(plan, "cuda", [(0, 2000)]), result_of(plan, "numpy", [(0, 2000)]), "float32"
        )


def test_every_gpu_is_used_and_the_bits_stay(emulated_gpu, monkeypatch):
    monkeypatch.setattr("gpurdm._execution.ranges._FIRST_RANGE_WORK", 1)
    one = gpurdm.run(SMALL)
    assert one.attrs["backend"] == "cuda"
    emulated_gpu.devices = 3
    assert_same_bits(one, gpurdm.run(SMALL))
    assert {launch["device"] for launch in emulated_gpu.launches} == {0, 1, 2}


@pytest.mark.parametrize("backend", ["auto", "cuda", "cpu"])
def test_advance_returns_a_device_array_for_one(cupy, backend):
    z = np.linspace(0, 2, 600, dtype=np.float32).reshape(20, 30)
    given = cupy.asarray(z)
    found = gpurdm.advance(given, K_EQUALS_Z, 0.1, 4, seed=3, backend=backend)
    assert isinstance(found, cupy.ndarray) and found.dtype == np.float32
    np.testing.assert_array_equal(given.get(), z)
    np.testing.assert_allclose(
        found.get(), gpurdm.advance(z, K_EQUALS_Z, 0.1, 4, seed=3, backend="numpy"), atol=2e-4
    )


def test_a_gpu_that_cannot_compile_is_reported_not_hidden(emulated_gpu):
    emulated_gpu.edit_source = lambda *_: "not C++"
    with pytest.raises(ValueError, match="'cuda' cannot run.*could not build"):
        gpurdm.run(SMALL, backend="cuda")
    with pytest.warns(UserWarning, match="not using the GPU"):
        assert gpurdm.run(SMALL).attrs["backend"] == "cpu"


@pytest.mark.slow
def test_doctor_passes_a_working_gpu_and_gives_its_speed(cupy, capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert "best working backend: cuda" in report
    assert report.count("kinds of run are right") == 3 and report.count("million steps/s") >= 6


@pytest.mark.slow
def test_doctor_finds_one_kind_of_kernel_that_is_wrong(emulated_gpu, monkeypatch, capsys):
    def with_other_words(code, options):
        broken = "-DGPURDM_SCHEME=langevin" in options
        return (
            code.replace("run(launch, ", "Launch other = launch; other.first += 99999; run(other, ")
            if broken
            else code
        )

    emulated_gpu.edit_source = with_other_words
    monkeypatch.setattr(_doctor, "ENGINES", ["column"])
    monkeypatch.setattr(_doctor, "BACKENDS", {name: BACKENDS[name] for name in ("cuda", "numpy")})
    assert main(["doctor"]) == 1
    assert re.findall(r"\w+: \w+(?= is WRONG)", capsys.readouterr().out) == ["column: langevin"]


def test_a_changed_header_changes_cupys_cache_key(monkeypatch):
    kernel = plan_of(SMALL).job.kernel
    before = cuda.compile_options(kernel)
    monkeypatch.setattr(cuda, "kernel_digest", lambda _: "0" * 64)
    assert cuda.compile_options(kernel) != before


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
@pytest.mark.parametrize("scheme", ["geodesic", "langevin"])
def test_uneven_work_keeps_most_lanes_busy(emulated_gpu, monkeypatch, backend, scheme):
    monkeypatch.setattr(launches, "FIRST_LAUNCH_WORK", 1e18)
    monkeypatch.setattr(cuda, "REFILL_BLOCKS_PER_PROCESSOR", 1)
    if scheme == "geodesic":
        job, particles = job_of(column(PYCNOCLINE, -2, [7200], dt=600), None), 2048
    else:
        output = {"x": {"at": [10]}, "z": {"edges": [0, 1]}}
        job = job_of(prairie_grass_case("21", scheme=scheme, output=output), None)
        particles = 32_768
    assert lane_use(job, backend, particles) > 0.7
