"""Checks a case and fills in its defaults."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpurdm._case.load import RawCase
from gpurdm._case.sections import make_seed, validate
from gpurdm._errors import InputError, choice
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm._mixing.schemes import make_scheme
from gpurdm._mixing.sections import make_diffusivity
from gpurdm._readers import is_xarray

from . import physics
from .atmosphere import column_atmosphere, surface_atmosphere
from .geometry import make_output, make_sources
from .problem import ColumnProblem
from .schema import Case


def resolve(raw: RawCase) -> ColumnProblem:
    """Check a case, and return it with its defaults filled in."""
    data = dict(raw.data)
    diffusivity = None
    if isinstance(data.get("diffusivity"), Diffusivity):
        diffusivity = data.pop("diffusivity")
    elif is_xarray(data.get("diffusivity")):
        data["diffusivity"] = {"file": data["diffusivity"]}
    case = validate(Case, data)
    scheme = make_scheme(case.scheme, case.scheme_options, "scheme_options.")
    precision = choice("precision", case.precision, ["float32", "float64"])
    seed, particles = make_seed(case.seed), case.particle_limit
    if (diffusivity is None and case.diffusivity is None) == (case.surface_layer is None):
        raise InputError("a case needs either [diffusivity] or [surface_layer], and not both")
    output = make_output(case, windy=bool(case.wind or case.surface_layer))

    if case.diffusivity is not None:
        diffusivity = make_diffusivity(case.diffusivity, raw.folder)
    atmosphere = column_atmosphere(case, diffusivity) if diffusivity else surface_atmosphere(case)
    sources = make_sources(case, atmosphere, output)
    material = physics.make_material(case.material, atmosphere)
    if output.steady:
        physics.check_steady(atmosphere)
    elif diffusivity is not None:
        last = output.stops[1][-1]
        diffusivity._require_times(sources.first, last, "source start to output.times")
    if scheme.eddy_step:
        scheme, atmosphere = physics.with_eddy_scales(scheme, atmosphere)
        sources = replace(sources, z=np.maximum(sources.z, atmosphere.walls[0]))

    case_json = _case_json(case, diffusivity)
    case_json.update(seed=seed, scheme=scheme.name, precision=precision)
    case_json["scheme_options"] = {
        key: getattr(scheme, key) for key in scheme.options if key == "m" or getattr(scheme, key)
    }
    case_json["particles" if case.target_error is None else "max_particles"] = particles
    problem = ColumnProblem(
        scheme=scheme,
        precision=precision,
        seed=seed,
        particles=particles,
        target_error=case.target_error,
        dt=case.dt,
        tolerance=case.tolerance,
        curve=atmosphere.curve,
        walls=atmosphere.walls,
        wind=atmosphere.wind,
        sources=sources,
        material=material,
        output=output,
        description=atmosphere.description,
        case_json=case_json,
    )
    if atmosphere.layer is not None:
        physics.check_similarity(problem, atmosphere.layer)
    return problem


def _case_json(case: Case, diffusivity: Diffusivity | None) -> dict[str, Any]:
    """Return the case as JSON values, with a table in place of any file."""
    case_json = case.model_dump(exclude_none=True, exclude={"diffusivity", "output", "seed"})
    case_json["output"] = case.output.model_dump(exclude_unset=True)
    if diffusivity is not None:
        case_json["diffusivity"] = diffusivity._as_case()
    elif np.isinf(case_json["surface_layer"].get("obukhov_length", 0)):
        del case_json["surface_layer"]["obukhov_length"]  # JSON has no infinity
    return case_json
