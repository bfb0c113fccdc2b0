"""Checks a flow's case against its files, and fills in its defaults."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm import _limits
from gpurdm._case.axes import axis_edges, axis_size, output_times, window_length
from gpurdm._case.load import RawCase
from gpurdm._case.regions import as_json, make_regions, rings
from gpurdm._case.sections import listed, make_seed, validate
from gpurdm._errors import InputError, choice, number, warn
from gpurdm._memory import free_memory
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm._mixing.sections import MaterialSection, make_diffusivity
from gpurdm._readers import is_xarray
from gpurdm._readers.files import matching

from ..clock import Clock, is_date
from ..geometry import GridGeometry
from ..layout import Layout
from ..models import open_model, survey
from ..models.base import Model, ReaderOptions
from ..models.cf import CfOcean
from ..models.wrf import BUILT, Wrf
from ..table_spec import TableSpec
from .problem import FlowProblem, Output
from .reach import Reach
from .records import needed_records
from .schema import Case, FlowSection, OutputSection
from .sources import check_sources, make_releases, make_sources, outlines

if TYPE_CHECKING:
    from shapely import Geometry

_MOST_CELLS, _LEAST_BYTES = 2**27, 200  # the second is for each cell


def resolve(raw: RawCase, as_format_2: bool = False) -> FlowProblem:
    """Return a case's problem.

    A run that began in format 2 goes on in the cells and the times that its release saw: the whole
    grid, with land only from missing values, and with dates in UTC and means at their stamps.
    """
    data = dict(raw.data)
    profile = data.pop("diffusivity") if isinstance(data.get("diffusivity"), Diffusivity) else None
    # Dates need the files, and those need the rest to be valid.
    case = validate(Case, _with_times(data, Clock.any()))
    profile = make_diffusivity(case.diffusivity, raw.folder) if case.diffusivity else profile
    options = _reader_options(case.flow, profile, raw.folder)
    surveyed = survey(options := replace(options, as_format_2=as_format_2))
    _check_keys(surveyed, case.flow, profile)
    clock = _clock(surveyed, case.flow)
    case = validate(Case, _with_times(data, clock))

    output = _output(case.output, surveyed)
    regions = make_regions(case.region, raw.folder, lambda points: points)
    shapes, releases = outlines(case.source, regions), make_releases(case.source, output.times[-1])
    region_tallies = len(shapes) * len(regions) * len(output.times)
    _limits.require("sources x regions x times", region_tallies, _limits.GRID_CELLS)
    span = min(releases.times.min(), output.times[0]), output.times[-1]
    records, times, gaps = needed_records(surveyed.files, clock, *span)
    reach = Reach(surveyed, case.flow, records, times.clip(*span))
    window = None if as_format_2 else reach.window(shapes, output, _MOST_CELLS)
    _check_size(surveyed.plane.cells(window.box if window else None), len(shapes))
    model = open_model(replace(options, window=window), surveyed)
    if not model.grid.inside.any():
        where = "near the sources" if window else "inside its outermost ring"
        raise InputError(f"{model.files.name} has no wet cell {where}")
    geometry = GridGeometry(model.grid)
    sources = make_sources(case.source, shapes, geometry)
    model.files.require_one_grid(model.fixed, model.changing, records)
    precision = choice("precision", case.precision, ["float32", "float64"])
    seed, particles = make_seed(case.seed), case.particle_limit
    _limits.require("particles", particles, 2**33)
    case_json = case.model_dump(exclude_none=True, exclude={"diffusivity", "region", "output"})
    case_json |= {"seed": seed, "precision": precision}
    case_json["output"] = case.output.model_dump(exclude_unset=True)
    case_json |= {"flow": _flow_json(case.flow, model, clock), "region": as_json(regions)}
    case_json |= {"diffusivity": profile._as_case()} if profile else {}
    case_json["particles" if case.target_error is None else "max_particles"] = particles
    material, horizontal = case.material, case.flow.horizontal_diffusivity
    problem = FlowProblem(
        model=model,
        geometry=geometry,
        spec=make_table_spec(
            model, precision, clock.direction, records[0], times, material, horizontal
        ),
        clock=clock,
        records=records,
        record_times=times,
        sources=sources,
        releases=releases,
        regions=regions,
        material=material,
        horizontal=horizontal,
        output=output,
        seed=seed,
        particles=particles,
        target_error=case.target_error,
        dt=case.dt,
        tolerance=case.tolerance,
        case_json=case_json,
    )
    _check_problem(problem, gaps)
    return problem


def _check_problem(problem: FlowProblem, gaps: list[str]) -> None:
    """Refuse a problem that cannot be run, and collect the warnings about its files."""
    model, output, times = problem.model, problem.output, problem.record_times
    advice = "Use fewer bins or times, or give axes."
    _limits.require(
        "output: the number of grid cells", problem.cells, 4 * _limits.GRID_CELLS, advice
    )
    if problem.dt:
        steps = (times[-1] - times[0]) / problem.dt
        _limits.require("the number of steps", steps, _limits.STEPS, "Use a longer dt.")
    _check_diffusivity(problem)
    check_sources(problem)
    _check_fall(problem)
    for name, shape in problem.regions.items():
        _check_region(name, shape, problem.geometry, bool(model.options.window))
    for message in (*gaps, *model.warnings(problem.records)):
        model.files.findings.warn(message)
    if output.vertical == "height" and model.grid.cut is not None:
        model.files.findings.warn(
            "output.height is measured from the last level where the flow's levels end above the "
            "bed. Use output.depth, or download the deeper levels."
        )
    if model.files.overlap:
        warn(model.files.overlap, UserWarning)


def _check_size(cells: int, sources: int) -> None:
    """Refuse a grid that is too large, before any of it is read."""
    advice = "Choose a part in flow.lon and flow.lat"
    advice += ", or run sources that lie far apart as cases of their own." if sources > 1 else "."
    _limits.require("the flow's cells", cells, _MOST_CELLS, advice)
    if (needed := _LEAST_BYTES * cells) > 1e9 and needed > (free := free_memory()):
        raise InputError(
            f"the flow's {cells:,} cells need over {needed / 1e9:.2g} GB of memory, and "
            f"{max(free, 0) / 1e9:.2g} GB is free. {advice}"
        )


def _check_keys(model: Model, flow: FlowSection, profile: Diffusivity | None) -> None:
    """Refuse what does not go with this family of models."""
    air = isinstance(model, Wrf)
    unused = ["mask", "surface", "u", "v"] if air else []
    unused += [] if isinstance(model, CfOcean) else ["bathymetry"]
    for key in unused:
        if getattr(flow, key) not in (None, {"u": "U", "v": "V"}.get(key)):
            raise InputError(f"flow.{key} does not go with the files of {model.family}")
    if not profile or profile.bottom is None or profile.top is None:
        return
    if profile.top <= 0 if air else profile.bottom >= 0:
        origin = "the height over the ground" if air else "0 at the surface, and negative under it"
        raise InputError(
            f"[diffusivity] lies from z = {profile.bottom:g} to {profile.top:g} m, outside the "
            f"fluid. z is {origin}."
        )


def _check_diffusivity(problem: FlowProblem) -> None:
    """Refuse a Schmidt number that would not be used, and a K with too many nodes."""
    model = problem.model
    if model.options.schmidt and model.k_words != BUILT:
        raise InputError(
            "flow.schmidt is only for a K that is built from WRF's PBLH, UST and HFX, but this "
            f"flow's is {model.k_words}"
        )
    nodes = model.grid.wet.size * problem.interval(0).profiles.nodes
    advice = "Cut out a part of the flow, or give [diffusivity] a larger thinning."
    _limits.require("the nodes of K in all the flow's columns", nodes, 2**27, advice)


def _check_fall(problem: FlowProblem) -> None:
    """Refuse a backward run in air whose material falls far. Its particles would need a weight for
    the air's thinning, which is 1% in 80 m."""
    fall = problem.material.settling_velocity * np.ptp(
        [*problem.output.times, problem.releases.times.min()]
    )
    if problem.model.grid.air and problem.clock.direction < 0 and fall > 80:
        raise InputError(
            f"flow.backward does not go with material that falls {fall:,.0f} m through the air; "
            "the most is 80 m, over which the air's density hardly changes. Run it forward."
        )


def _check_region(name: str, shape: "Geometry", geometry: GridGeometry, windowed: bool) -> None:
    """Refuse a region that may go the wrong way round the earth, and warn of a dry one."""
    spans = np.concatenate([np.abs(np.diff(ring[:, 0])) for ring in rings(shape)])
    if ((spans > 180) & (spans < 360)).any():
        raise InputError(
            f"the region {name!r} has a side that spans over 180 degrees of longitude. Across the "
            "date line, write 181 for -179; give a side that is so long another corner."
        )
    if not windowed and not len(geometry.pieces(shape).column):
        warn(f"the region {name!r} holds none of the flow's fluid. Its corners are [lon, lat].")


def _with_times(data: dict[str, Any], clock: Clock) -> dict[str, Any]:
    """Return a case's keys with each date or duration as seconds of the run."""

    def converted(section: object, name: str) -> Any:
        if not isinstance(section, dict):
            return section
        keys = section.keys() & {"start", "end", "times"}
        return section | {key: clock.time(section[key], f"{name}.{key}") for key in keys}

    data = dict(data)
    if "source" in data:
        sources = enumerate(listed(data["source"]), 1)
        data["source"] = [converted(source, f"source[{n}]") for n, source in sources]
    if "output" in data:
        data["output"] = converted(data["output"], "output")
    return data


def _reader_options(flow: FlowSection, profile: Diffusivity | None, folder: Path) -> ReaderOptions:
    """Return the reader's options from the [flow] section, with each pattern's files found."""

    def sources(key: str, given: object) -> list[Any]:
        """Return the paths or Datasets that a key names, each once."""
        found: dict[Any, Any] = {}
        for name in given if isinstance(given, list | tuple) else [given]:
            if is_xarray(name) and hasattr(name, "data_vars"):
                found[id(name)] = name
                continue
            if not isinstance(name, str | os.PathLike):
                raise InputError(
                    f"flow.{key} must be a path, a pattern, a list or a Dataset, not {name!r:.60}"
                )
            if not (paths := matching(folder, name)):
                raise InputError(f"flow.{key}: no file matches {folder / name}")
            found |= {path.absolute(): path.absolute() for path in paths}
        return list(found.values())

    files = sources("files", flow.files)
    grids = [] if flow.grid is None else sources("grid", flow.grid)
    if not files:
        raise InputError("flow.files must name at least one file")
    k = flow.vertical_diffusivity
    if k is not None and profile:
        raise InputError("give flow.vertical_diffusivity or a [diffusivity] section, not both")
    if profile and profile._curve.times is not None:
        raise InputError("a flow's [diffusivity] cannot change in time: put such a K in its files")
    if not isinstance(k, str | None):
        k = number("flow.vertical_diffusivity", k)
        if not 0 <= k <= 1e6:
            raise InputError(f"flow.vertical_diffusivity must be from 0 to 1e6 m2/s, not {k:g}")
    return ReaderOptions(
        tuple(files),
        tuple(grids),
        (flow.u, flow.v),
        profile or k,
        flow.schmidt,
        flow.mask,
        flow.surface,
        flow.bathymetry,
    )


def _clock(model: Model, flow: FlowSection) -> Clock:
    """Return the run's clock, which starts at flow.start or else at the run's first record."""
    files, direction = model.files, -1 if flow.backward else 1
    if len(files.records) < 2:
        raise InputError(
            f"{files.name} has one record, but a flow needs two or more. Give all its files."
        )
    if flow.start is None:
        return Clock(files.calendar, files.records[::direction][0].seconds, direction)
    if files.calendar.name and not is_date(flow.start):
        raise InputError(
            f"flow.start must be a date, like {files.calendar.words(files.records[0].seconds)}"
        )
    return Clock(
        files.calendar, Clock(files.calendar, 0, 1).time(flow.start, "flow.start"), direction
    )


def _output(section: OutputSection, model: Model) -> Output:
    """Return the checked [output] section."""
    given = {
        name: axis for name in ("lon", "lat", "depth", "height") if (axis := getattr(section, name))
    }
    if "depth" in given and ("height" in given or isinstance(model, Wrf)):
        raise InputError("output takes depth or height in water, and only height in air")
    on_grid = [*given, *(name for name in ("exposure", "by_source") if getattr(section, name))]
    if on_grid and not section.concentration:
        raise InputError(f"output.{min(on_grid)} does not go with concentration = false")
    times = output_times(section.times)
    assert times is not None
    _limits.require("the length of output.times", len(times), _limits.OUTPUT_TIMES)
    _limits.require("output: paths x times", section.paths * len(times), _limits.GRID_CELLS)
    for name, axis in given.items():
        axis_size(name, axis)
    axes: dict[str, Any] = {name: axis_edges(name, axis) for name, axis in given.items()}
    if "lon" in axes and np.ptp(axes["lon"]) > 360:
        raise InputError("output.lon spans more than 360 degrees")
    for name in axes.keys() & {"depth", "height"}:
        if axes[name][-1] <= 0:
            raise InputError(f"output.{name} lies outside the fluid: a {name} is positive")
    return Output(
        times,
        window_length(section.average, times),
        axes,
        section.paths,
        section.concentration,
        section.exposure,
        section.by_source,
    )


def make_table_spec(
    model: Model,
    precision: str,
    direction: int,
    first_record: int,
    record_times: np.ndarray,
    material: MaterialSection,
    horizontal: float,
) -> TableSpec:
    """Decide how the material settles and deposits, and which tables the run needs."""
    settling = material.settling_velocity
    advected_settling = settling if 0 <= settling <= material.deposition else 0.0
    if advected_settling != settling and direction < 0:
        raise InputError(
            "flow.backward does not go with material that gathers at a wall: one that rises, or "
            "whose deposition_velocity is under its settling_velocity. Its particles would need "
            "weights with no bound. Run it forward."
        )
    # Material that gathers at a bed falls on through a cut, as through a bed that takes it all.
    through_cut = max(settling - advected_settling, 0.0) * (model.grid.cut is not None)
    sinks = material.deposition > advected_settling or through_cut > 0
    return TableSpec(
        layout=Layout.of(model.grid, horizontal > 0),
        precision=precision,
        air=model.grid.air,
        direction=direction,
        reference=first_record,
        advected_settling=advected_settling,
        in_flight=settling - advected_settling,
        longest_sink=float(np.diff(record_times).max()) * sinks,
        through_cut=through_cut,
        across_bed=horizontal * (not model.grid.air and not model.grid.stepped),
    )


def _flow_json(flow: FlowSection, model: Model, clock: Clock) -> dict[str, Any]:
    """Return the [flow] section as the result records it."""

    def named(given: object) -> Any:
        if isinstance(given, list | tuple):
            return [named(each) for each in given]
        return "a Dataset" if is_xarray(given) else str(given)

    case_json = {key: value for key, value in flow if value is not None}
    case_json |= {key: named(case_json[key]) for key in case_json.keys() & {"files", "grid"}}
    case_json["start"] = clock.words(0) if clock.calendar.name else clock.start
    return case_json | {"diffusivity_used": model.k_words}
