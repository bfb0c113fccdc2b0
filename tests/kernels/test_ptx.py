"""NVRTC's own output on the CPU, with each approximate instruction as wrong as it may be."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from support.features import FEATURES, assert_agree, plan_of, result_of
from support.ptx import ERRORS, translate

from bench.made_up import wrf
from bench.sass import architectures, compile_source
from gpurdm import Diffusivity, advance
from gpurdm._backends import BACKENDS
from gpurdm._backends.cuda import compile_options
from gpurdm._doctor import observed
from gpurdm._engines import ENGINES, engine
from gpurdm._engines.advance import call
from gpurdm._engines.advance.fitting import OwnFields, in_chunks
from gpurdm._engines.column.samples import column, sample_of
from gpurdm._engines.flow.samples import make_sample, still_walls

try:
    architectures()
except (ImportError, RuntimeError, OSError):
    pytest.skip("CuPy or its NVRTC is not installed", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
PROBED = "rcp div div.approx sqrt rsqrt lg2 ex2 sin cos mean_inverse even_step"


@cache
def translated(source, options):
    return translate(compile_source(source, options, "sm_80").ptx)


@pytest.fixture
def gpu(emulated_gpu):
    emulated_gpu.edit_source = translated
    return emulated_gpu


def each_way(gpu):
    for name, errors in ERRORS.items():
        gpu.errors = errors
        yield name


def probe(gpu, a, b):
    source = Path(__file__).with_name("probe.cu").read_text()
    kernel = gpu.RawKernel(
        source, "gpurdm_launch", compile_options(next(engine("column").kernels()))
    )
    kernel.compile()
    pairs = gpu.asarray(np.array([a, b], np.float32))
    results = gpu.empty((len(PROBED.split()), len(a)), np.float32)
    kernel((len(a) // 32,), (32,), (pairs, results))
    return dict(zip(PROBED.split(), results.get().astype(float), strict=True))


def random_pairs(low, high):
    return np.random.default_rng(1).uniform(low, high, (2, 4096)).astype(np.float32).astype(float)


@pytest.mark.slow
def test_each_instruction_errs_by_its_documented_bound_and_no_more(gpu):
    a, b = random_pairs(0.01, 6)
    a[0] = b[0] = 1

    def ulps(exact, count):
        rounded = exact.astype(np.float32)
        return rounded, count * np.spacing(rounded)

    bounds = {
        "rcp": ulps(1 / a, 1),
        "div": ulps(a / b, 2),
        "div.approx": ulps(a / b, 2),
        "sqrt": (a**0.5, 2**-23 * a**0.5),
        "rsqrt": (a**-0.5, 2**-22.9 * a**-0.5),
        "lg2": (np.log2(a), 2**-22 * np.maximum(np.abs(np.log2(a)), 1)),
        "ex2": ulps(2**a, 2),
        "sin": (np.sin(a), 2**-20.5),
        "cos": (np.cos(a), 2**-20.5),
    }
    for way in each_way(gpu):
        found, again = probe(gpu, a, b), probe(gpu, a[::-1], b[::-1])
        for name, (exact, bound) in bounds.items():
            shares = (found[name] - exact) / bound
            assert np.abs(shares).max() <= 1, name
            assert (shares.min() < -0.9, shares.max() > 0.9) == (way != "up", way != "down"), name
            np.testing.assert_array_equal(found[name], again[name][::-1])
        assert way == "hashed" or (found["div"][0] != 1 and found["lg2"][0] != 0)


@pytest.mark.slow
def test_the_documented_special_values_are_exact(gpu):
    expected = {"rcp": np.inf, "div": 0, "sqrt": 0, "rsqrt": np.inf, "lg2": -np.inf}
    expected |= {"ex2": 1, "sin": 0, "cos": 1}
    for _ in each_way(gpu):
        found = probe(gpu, np.zeros(32), np.ones(32))
        assert {name: found[name][0] for name in expected} == expected


@pytest.mark.slow
@pytest.mark.parametrize("opcode", ["tanh.approx.f32", "rcp.approx.ftz.f64", "ex2.approx.f16"])
def test_an_instruction_whose_error_is_not_known_is_refused(opcode):
    with pytest.raises(NotImplementedError, match=opcode):
        translate(f".entry kernel() {{ {opcode} %f1, %f2; }}")


@pytest.mark.slow
def test_the_mean_of_an_inverse_is_right_beside_a_zero(gpu):
    k, ratio = 10 ** random_pairs(-9, 0)
    for a, b in ((k * ratio**2 / 2, k), (k, k * ratio**2 / 2)):
        for _ in each_way(gpu):
            found = probe(gpu, a, b)["mean_inverse"]
            np.testing.assert_allclose(found, np.log(b / a) / (b - a), rtol=2e-6)


@pytest.mark.slow
def test_a_last_step_leaves_no_time_over(gpu):
    left, _ = random_pairs(0.01, 100)
    for _ in each_way(gpu):
        for wanted in (left, 3 * left):
            np.testing.assert_array_equal(probe(gpu, left, wanted)["even_step"], left)


def column_case(**material):
    k = [[0, 1, 0.2, 0, 0.5, 0], [0, 0.1, 0.3, 0, 1, 0]]
    k = Diffusivity.table([0, 0.5, 1, 1.5, 1.8, 2], k, times=[0, 1])
    return sample_of(column(k, [0, 2], [0.3], material=material), "float32")


def still_sea(**material):
    return make_sample("float32", 0.0, still_walls() | {"material": material})


def release_over_the_bed():
    source = {"lon": [5.003, 5.011], "lat": [59.001, 59.002], "height": [0, 1e-3], "mass": 1}
    return make_sample(
        "float32", 0.0, {"source": source, "material": {"deposition_velocity": 0.002}}
    )


def air_case():
    lat, lon = np.meshgrid(59 + 0.001 * np.arange(7), 5 + 0.002 * np.arange(8), indexing="ij")
    files = wrf(lon, lat, np.array([0.0, 10, 30, 80, 150]), 113.0, U=0.2, V=0.1)
    keys = {"flow": {"files": files}, "source": {"everywhere": True, "mass": 1}}
    keys["diffusivity"] = Diffusivity.table([0, 8, 40, 150], [0, 1, 5, 0])
    keys["material"] = {"settling_velocity": 0.02, "deposition_velocity": 0.03}
    return make_sample("float32", 2.0, keys)


# Those that measure speed, or have an exact answer, only repeat the kernels of others at length.
SAMPLES = {
    f"{name}: {kind}": make
    for name in ENGINES
    for kind, make in engine(name).samples("float32").items()
    if "500 steps" not in kind and "exact" not in kind
} | {
    "column: rising through zeros of K": partial(column_case, settling_velocity=-1.0),
    "column: depositing through zeros of K": partial(column_case, settling_velocity=1.0),
    "flow: rising to K = 0": partial(still_sea, settling_velocity=-0.006),
    "flow: piling up on K = 0": partial(still_sea, settling_velocity=0.006, deposition_velocity=0),
    "flow: a hair over the bed": release_over_the_bed,
    "flow: air with K = 0 at the ground": air_case,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_every_engine_agrees_with_numpy(gpu, name):
    """Rounding may take a few particles another way. Other random words would leave a difference of
    about the noise, and `gpurdm doctor` allows 0.3 of that."""
    make = SAMPLES[name]
    expected, noise = observed(BACKENDS["numpy"](), make())
    backend = BACKENDS["cuda"]()
    for way in each_way(gpu):
        found, _ = observed(backend, make())
        assert np.abs(found - expected).sum() < 0.03 * noise.sum(), way


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["table", "sinking in flight through a changing K", "plume"])
def test_the_moments_and_the_budget_agree_with_numpy(gpu, feature):
    plan, gpu.errors = plan_of(FEATURES[feature]), ERRORS["hashed"]
    found, expected = (result_of(plan, backend, [(7, 1500)]) for backend in ("cuda", "numpy"))
    assert_agree(found, expected, "float32")
    for name in {"z_mean", "flux_deposited", "mass_remaining"} & set(expected):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01)


@pytest.mark.slow
def test_own_columns_with_zeros_of_k_agree_with_numpy_however_they_are_fitted(gpu, monkeypatch):
    """A third of the particles sink, and a third rise. None may pass the zero in mid-column."""
    z, levels = np.linspace(-20, 0, 900, dtype=np.float32), np.arange(-20, 1, 2.0)
    k = 10 ** np.random.default_rng(2).uniform(-4, -2, (len(levels), len(z)))
    k[[0, 6, -1]] = 0
    settling = 1e-3 * (np.arange(len(z)) % 3 - 1)
    move = partial(advance, z, Diffusivity.columns(levels, k), 100, 4, seed=2)
    move = partial(move, settling_velocity=settling)
    expected = move(backend="numpy")
    for way in each_way(gpu):
        monkeypatch.setattr(call, "meets_few_layers", lambda *_: False)
        whole = move(backend="cuda")
        monkeypatch.setattr(call, "meets_few_layers", lambda *_: True)
        np.testing.assert_array_equal(move(backend="cuda"), whole)
        assert np.quantile(np.abs(whole - expected), 0.99) < 2e-3, way
        assert ((whole < -8) == (z < -8))[settling == 0].all(), way


@pytest.mark.slow
def test_thin_layers_are_fitted_as_numpy_fits_them(gpu):
    """Both layers beside a node may be so thin that any slide would be a large share of them."""
    rng, ends = np.random.default_rng(3), np.zeros(256, np.float32)
    z = np.cumsum(10 ** rng.uniform(-6, 0, (12, 256)), axis=0).astype(np.float32)
    k = 10 ** rng.uniform(-5, 0, z.shape).astype(np.float32)
    fields = OwnFields(ends, ends, z, k, ends, ends, ends + 12, ends)

    def fitted(backend):
        ((_, job, found),) = in_chunks(fields, 600.0)
        BACKENDS[backend]().launch(job, 0, 256)
        return found.k

    for way in each_way(gpu):
        np.testing.assert_allclose(fitted("cuda"), fitted("numpy"), rtol=1e-3, err_msg=way)
