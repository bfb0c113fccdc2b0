"""The CUDA kernels as NVIDIA's own compiler sees them. No GPU is needed."""

import importlib.metadata
import re

import numpy as np
import pytest
from support.features import FEATURES, assert_agree, plan_of, result_of
from support.ptx import translate

from bench.sass import architectures, compile_cuda, multiplies, step_loop, uses_float64
from gpurdm._plan.jobs import BAND_BITS, LIMBS, TERMS, UNIT_BITS
from gpurdm._plan.layout import params_dtype, segment_dtype
from gpurdm._plan.variant import Variant, every_variant
from gpurdm._schemes import Scheme

try:
    ARCHITECTURES = architectures()
except (ImportError, RuntimeError, OSError):
    pytest.skip("CuPy or its NVRTC is not installed", allow_module_level=True)

OPTIONS = [
    Variant("walk", Scheme("ermak-nasstrom", m=0, uniforms=12)),
    Variant("walk", Scheme("ermak-nasstrom", m=20)),
    Variant("walk", Scheme("double-block", m=1, terms=10)),
]


def label(variant):
    flags = [
        name
        for name in ("wind", "material", "steady", "paced", "changing", "in_flight")
        if getattr(variant, name)
    ]
    return "-".join([variant.task, variant.scheme.name, variant.column, variant.precision, *flags])


@pytest.mark.parametrize(
    ("number", "variant"),
    [pytest.param(*each, id=label(each[1])) for each in enumerate([*every_variant(), *OPTIONS])],
)
def test_every_variant_compiles(number, variant):
    """The default scheme in float32 for every architecture; the others take turns among them."""
    usual = variant.scheme.name == "geodesic" and variant.precision == "float32"
    for architecture in ARCHITECTURES if usual else [ARCHITECTURES[number % len(ARCHITECTURES)]]:
        compiled = compile_cuda(variant, architecture)
        assert "warning" not in compiled.log
        sizes = re.findall(
            r"\.param .*?\.[bu](\d+) .*?gpurdm_launch_param_\d(?:\[(\d+)\])?[,\n]", compiled.ptx
        )
        sizes = [int(bits) // 8 * int(count or 1) for bits, count in sizes[:5]]
        assert sizes == [params_dtype(variant.precision).itemsize, 8, 8, 8, 8]
        if variant.precision == "float32":
            assert compiled.spilled_bytes == compiled.stack_bytes == 0
            assert ".f64" not in compiled.ptx


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_packed_structs_match_the_kernels_field_by_field(precision):
    """The compiler itself writes each field's offset, size and kind into the PTX."""
    facts, expected = [], []
    for struct, dtype in (
        ("Params", params_dtype(precision)),
        ("Segment", segment_dtype(precision)),
    ):
        facts.append(f"sizeof({struct})")
        expected.append(dtype.itemsize)
        for name, (field, offset) in dtype.fields.items():
            member = f"((({struct}*)0)->{name})"
            facts += [f"(u64)&{member}", f"sizeof{member}"]
            expected += [offset, field.itemsize]
            if field.kind in "fiu":
                kind = f"decltype({struct}::{name})"
                facts.append(f"({kind})0.5 > 0 ? 'f' : ({kind})-1 > ({kind})0 ? 'u' : 'i'")
                expected.append(ord(field.kind))
    facts += ["BAND_BITS", "UNIT_BITS", "LIMBS", *(name.upper() for name in TERMS), "TERMS"]
    expected += [BAND_BITS, UNIT_BITS, LIMBS, *range(len(TERMS) + 1)]
    stores = "".join(f"out[{index}] = {fact};" for index, fact in enumerate(facts))
    appendix = 'using namespace gpurdm; extern "C" __global__ void facts(volatile unsigned* out)'
    appendix += f"{{ {stores} }}"
    ptx = compile_cuda(
        Variant("walk", Scheme("geodesic"), precision=precision), "sm_80", appendix
    ).ptx
    body = ptx.partition(".entry facts")[2].partition("ret;")[0]
    registers = dict(re.findall(r"mov\.[bu]32\s+(%r\d+), (\d+);", body))
    stored = re.findall(r"st\.volatile\S*\s+\[.*\], (\S+);", body)
    assert [int(registers.get(value, value)) for value in stored] == expected


@pytest.mark.parametrize(
    "feature", ["table", "sinking in flight through a changing K", "plume", "langevin"]
)
def test_nvrtcs_own_ptx_agrees_with_numpy(request, feature):
    plan = plan_of(FEATURES[feature])
    source = translate(compile_cuda(plan.walk.variant, "sm_80").ptx)
    request.getfixturevalue("emulated_gpu").edit_source = lambda *_: source
    found, expected = (result_of(plan, backend, [(7, 1500)]) for backend in ("cuda", "numpy"))
    assert_agree(found, expected, "float32")
    for name in {"z_mean", "flux_deposited", "mass_remaining"} & set(expected):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01)


@pytest.mark.parametrize("architecture", [name for name in ARCHITECTURES if int(name[3:]) >= 75])
@pytest.mark.parametrize("task", ["advance", "walk"])
@pytest.mark.parametrize(("scheme", "steps_per_block"), [("geodesic", 2), ("gaussian", 4)])
def test_a_step_on_linear_k_takes_at_most_50_instructions(
    scheme, steps_per_block, task, architecture
):
    if not list(importlib.metadata.distributions(name="nvidia-cuda-nvdisasm")):
        pytest.skip("nvidia-cuda-nvdisasm is not installed")
    loop = step_loop(compile_cuda(Variant(task, Scheme(scheme)), architecture))
    assert multiplies(loop) <= 20  # one Philox block
    # Each step ends in one square root of K, and each pair of words in another for the Gaussian.
    roots = sum("MUFU.SQRT" in line for line in loop)
    assert roots == {"geodesic": 2, "gaussian": 6}[scheme]
    assert len(loop) / steps_per_block <= 50
    assert not uses_float64(loop)
