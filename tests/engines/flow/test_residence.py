"""A flow's particles, tables and tallies stay on their devices, which may be lost."""

import os
import signal
from collections import Counter

import cloudpickle
import numpy as np
import pytest
from support import assert_same_bits, fake_cupy
from support.flows import EVERYWHERE, at, flow_case

import gpurdm
from bench.made_up import roms, rough_basin
from gpurdm._backends import BACKENDS
from gpurdm._engines import load
from gpurdm._engines.flow import simulation
from gpurdm._engines.flow.accuracy import steps
from gpurdm._engines.flow.case.resolve import resolve
from gpurdm._engines.flow.plan.sorting import ParticleArray
from gpurdm._engines.flow.shard import Workshop
from gpurdm._engines.flow.state import FATE_BITS, Fate, Row, integers
from gpurdm._engines.flow.tables import maker
from gpurdm._execution.cluster import ClusterPool
from gpurdm._execution.device import Device
from gpurdm._execution.pools import LocalPool

pytestmark = pytest.mark.filterwarnings(
    "ignore:the flow's files do not conserve", "ignore:dt = ", "ignore:the layers slope"
)
SOURCES = [at([300, 900], [300, 700], depth=[0, 3], rate=1e-3), EVERYWHERE]


def basin_case(**keys):
    output = {"average": 2400, "exposure": True, "by_source": True, "paths": 3}
    usual = {"dt": 900, "particles": 3000, "material": {"half_life": 9000}}
    basin, flow = rough_basin(closed=False, records=4), {"horizontal_diffusivity": 1.0}
    return flow_case(basin, SOURCES, [1800, 9000], flow, output, **usual | keys)


def released(backend, threads, count):
    """Return the state of some particles after their release, and again after a sort."""
    problem, device = resolve(load(basin_case())), Device(BACKENDS[backend](), threads)
    workshop, cloud = (
        Workshop(problem, device),
        ParticleArray(device, Row.CURRENT, count, "float32"),
    )
    device.run(workshop.releaser.assignment(cloud.state, 5, 2**32 - 100, 0), count)
    device.run(workshop.releaser.release(cloud.state, 5, 2**32 - 100, (0.0, 1800.0)), count)
    before = np.array(device.backend.download(cloud.state))
    workshop.sort(cloud)
    return before, device.backend.download(cloud.state), cloud.in_fluid


@pytest.mark.parametrize(
    ("backend", "threads", "count"), [("numpy", 1, 999), ("cpu", 3, 400_001), ("cuda", 1, 999)]
)
def test_releases_agree_with_numpy_and_a_sort_loses_nothing(emulated_gpu, backend, threads, count):
    before, after, in_fluid = released(backend, threads, count)
    expected, whole = released("numpy", 1, count)[0], [Row.COLUMN, Row.TAG, Row.OFFSET]
    np.testing.assert_array_equal(integers(before)[whole], integers(expected)[whole])
    np.testing.assert_allclose(
        np.delete(before, whole, 0), np.delete(expected, whole, 0), 1e-5, 1e-6
    )
    rows = integers(after)
    np.testing.assert_array_equal(rows[:, rows[Row.OFFSET].argsort()], integers(before))
    is_in = rows[Row.TAG] % 2**FATE_BITS == Fate.IN_FLUID
    assert is_in[:in_fluid].all() and not is_in[in_fluid:].any() and 0 < in_fluid < count
    columns = rows[Row.COLUMN, :in_fluid]
    assert np.count_nonzero(np.diff(columns)) == len(set(columns)) - 1


@pytest.mark.slow
def test_a_record_sends_a_gpu_its_raw_fields_and_brings_back_no_particles(emulated_gpu):
    side, layers, rng = 40, 35, np.random.default_rng(1)
    fields = {
        "zeta": rng.uniform(-0.2, 0.2, (5, side, side)),
        "u": rng.normal(0, 0.1, (5, layers, side, side - 1)),
        "v": rng.normal(0, 0.1, (5, layers, side - 1, side)),
        "AKs": rng.uniform(0.01, 0.0101, (5, layers + 1, side, side)),
    }
    sea = roms(np.full((side, side), 30.0), 600 * np.arange(5), layers, **fields)

    def copied(records, particles):
        emulated_gpu.uploads.clear()
        emulated_gpu.downloads.clear()
        case = flow_case(sea, EVERYWHERE, [600 * records], particles=particles, dt=600)
        case["output"]["lon"] = {"edges": [0, 1]}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(simulation, "judge_source_columns", lambda *_: simulation.Verdict())
            gpurdm.run(case, backend="cuda")
        return np.array([sum(emulated_gpu.uploads), sum(emulated_gpu.downloads)])

    plane, raw = 4 * side**2, 4 * sum(each[0].size for each in fields.values())
    sent, fetched = (copied(4, 9000) - copied(2, 9000)) / 2
    print(f"raw {raw}, sent {sent}, fetched {fetched}, in planes of {plane} bytes")
    assert raw - plane <= sent <= raw + 12 * plane
    assert fetched <= 10 * plane
    assert copied(2, 18_000)[1] == pytest.approx(copied(2, 9000)[1], abs=100)


@pytest.mark.slow
def test_a_flow_survives_the_loss_of_a_gpu(emulated_gpu, monkeypatch):
    case, turns, call_at = basin_case(particles=5000, dt=3600), [], LocalPool.call_at
    expected = gpurdm.run(case, backend="cuda")

    def failing(*arguments):
        turns.append(None)
        emulated_gpu.failing |= {1} if len(turns) == 5 else set()
        return call_at(*arguments)

    emulated_gpu.devices = 2
    monkeypatch.setattr(LocalPool, "call_at", failing)
    with pytest.warns(UserWarning, match="going on with the other GPUs"):
        assert_same_bits(gpurdm.run(case, backend="cuda"), expected)
    assert fake_cupy.devices_used() == {0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["first call", "mid-run", "restart"])
def test_a_flow_survives_the_replacement_of_all_its_workers(client, monkeypatch, tmp_path, moment):
    case, turns, call_at = basin_case(particles=300_000), [], ClusterPool.call_at
    case["flow"]["files"].to_netcdf(path := tmp_path / "basin.nc")
    case["flow"]["files"] = path

    def interrupted(*arguments):
        turns.append(None)
        if len(turns) == (1 if moment == "first call" else 3):
            if moment == "restart":
                client.restart()
            for process in client.run(os.getpid).values() if moment != "restart" else ():
                os.kill(process, signal.SIGKILL)
        return call_at(*arguments)

    client.wait_for_workers(2)
    before = set(client.nthreads())
    monkeypatch.setattr(ClusterPool, "call_at", interrupted)
    assert_same_bits(gpurdm.run(case, client=client), gpurdm.run(case))
    assert not before & set(client.nthreads())
    rough_basin(closed=False, records=4).to_netcdf(path)  # no worker holds it open


@pytest.mark.slow
def test_a_worker_that_joins_in_mid_run_takes_its_share(client, monkeypatch):
    case, used, sites, call_at = basin_case(), [], ClusterPool.sites, ClusterPool.call_at

    def noted(pool, calls, shared):
        used.append(len(calls))
        return call_at(pool, calls, shared)

    client.wait_for_workers(2)
    monkeypatch.setattr(ClusterPool, "sites", lambda pool: sites(pool)[: 1 + (len(used) > 2)])
    monkeypatch.setattr(ClusterPool, "call_at", noted)
    assert_same_bits(gpurdm.run(case, client=client), gpurdm.run(case))
    assert used[:6] == [1, 1, 1, 1, 2, 2]


@pytest.mark.slow
def test_a_client_sends_a_dataset_once_and_handles_no_particles(client, monkeypatch):
    sizes, sent, call_at = [], Counter(), ClusterPool.call_at
    submit = client.submit

    def measured(pool, calls, shared):
        values = call_at(pool, calls, shared)
        sizes.append(len(cloudpickle.dumps((calls, values))))
        return values

    def counted(function, *arguments, key="", **keys):
        if key.startswith("gpurdm-shared"):
            sent[function.args[0].token] += 1
        return submit(function, *arguments, key=key or None, **keys)

    client.wait_for_workers(2)
    monkeypatch.setattr(ClusterPool, "call_at", measured)
    monkeypatch.setattr(client, "submit", counted)
    case = basin_case(particles=4_000_000) | {"output": {"times": [9000], "lon": {"edges": [0, 1]}}}
    gpurdm.run(case, client=client)
    assert sum(sizes) < case["particles"] / 4 and set(sent.values()) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("is_enough", [True, False])
def test_a_run_goes_along_with_its_trials_if_the_tables_cannot_be_kept(monkeypatch, is_enough):
    sea = roms(np.full((12, 12), 10.0), 600 * np.arange(5), u=0.1)
    case = flow_case(sea, at(300, 500, depth=5, mass=1), [2400], {"vertical_diffusivity": 1e-3})
    made, make_flow, by_pairs = Counter(), maker.TableMaker._make_flow, steps._by_pairs

    def counted(self, interval, balanced):
        made[interval.records] += 1
        return make_flow(self, interval, balanced)

    def demanding(*arguments):
        return steps.Choice(100.0, by_pairs(*arguments).orders, steps.Verdict())

    monkeypatch.setattr(maker.TableMaker, "_make_flow", counted)
    if not is_enough:
        monkeypatch.setattr(steps, "_by_pairs", demanding)
    else:
        monkeypatch.setattr(steps, "_MOST_SHARED", 8.0)
    expected = gpurdm.run(case)
    assert list(made.values()) == [1] * 4
    made.clear()
    monkeypatch.setattr(maker, "KEPT_BYTES", 0)
    monkeypatch.setattr(steps, "_STEPS_PER_CELL", 1e9)
    assert_same_bits(gpurdm.run(case), expected)
    assert list(made.values()) == [1 if is_enough else 2] * 4
