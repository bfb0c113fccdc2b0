"""Replaces OpenDrift's vertical mixing step by `advance`. OpenDrift itself is never imported."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ._engines.advance.advance import advance
from ._errors import warn
from ._mixing.diffusivity import Diffusivity

__all__ = ["Mixing"]

_K = "ocean_vertical_diffusivity"
_MODEL = "vertical_mixing:mixingmodel"
_TIMER = "main loop:updating elements:vertical mixing"


class Mixing:
    """A mixin that gives an OpenDrift model the geodesic step for its vertical mixing.

    Put it ahead of OceanDrift or a child of that: `class Drift(Mixing, OceanDrift): ...`. It takes
    the same settings, K and terminal velocities as the step that it replaces. Its draws follow the
    model's seed and each element's ID.
    """

    def __init__(self: Any, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        if self.get_configspec(_MODEL):  # by default PlastDrift draws depths, and takes no step
            self.set_config(_MODEL, "randomwalk")

    def prepare_run(self: Any) -> None:
        """Prepare the model's run, and warn if its settings turn the mixing off."""
        super().prepare_run()  # type: ignore[misc]
        for key, needed in (("drift:vertical_mixing", True), (_MODEL, "randomwalk")):
            if key in self.get_configspec(key) and self.get_config(key) != needed:
                warn(f"gpurdm's Mixing does nothing unless {key} is {needed!r}", UserWarning)

    def vertical_mixing(self: Any, store_depths: object = False) -> np.ndarray | None:
        """Mix the elements over one of the model's time steps.

        Parameters
        ----------
        store_depths : optional
            Unless this is False, the elements' z after each mixing step is returned.
        """
        if not self.get_config("drift:vertical_mixing"):
            return None
        self.timer_start(_TIMER)
        self.prepare_vertical_mixing()
        seconds, environment = self.time_step.total_seconds(), self.environment
        steps = math.ceil(abs(seconds) / self.get_config("vertical_mixing:timestep") - 1e-9)
        bed = -(environment.sea_floor_depth_below_sea_level + environment.sea_surface_height)
        groups, profiles, depths = list(_diffusivities(self)), _temperature_and_salt(self), []
        for _ in range(steps):
            self.update_terminal_velocity(**profiles)
            _mix(self, groups, np.minimum(np.asarray(bed, float), 0), seconds / steps)
            self.surface_stick()
            self.surface_wave_mixing(abs(seconds) / steps)
            if (self.elements.z < bed).any():
                self.interact_with_seafloor()
                self.bottom_interaction(bed)
            if store_depths is not False:
                depths.append(np.array(self.elements.z))
        self.timer_end(_TIMER)
        return None if store_depths is False else np.array(depths)


def _mix(model: Any, groups: list[tuple[Any, Diffusivity]], bed: np.ndarray, dt: float) -> None:
    """Move the model's elements by one mixing step.

    Buoyancy acts within the step, which keeps its balance with mixing. Towards a wall that holds
    what reaches it, buoyancy acts after the step, so that the model sees elements arrive.
    """
    if not hasattr(model, "_gpurdm_seed"):
        # OpenDrift's `seed` sets NumPy's global state.
        model._gpurdm_seed = int(np.random.randint(2**53, dtype=np.int64))  # noqa: NPY002
        model._gpurdm_step = 0
    elements, slick = model.elements, not model.get_config("drift:vertical_mixing_at_surface")
    z = np.array(elements.z, float, ndmin=1)
    moves = (elements.moving != 0) & ~(slick & (z == 0))
    rising = np.broadcast_to(math.copysign(1, dt) * np.asarray(elements.terminal_velocity), z.shape)
    surface_holds = slick or _overrides(model, "surface_stick")
    bed_holds = model.get_config("general:seafloor_action") != "lift_to_seafloor"
    arrives = np.where(
        rising > 0, surface_holds, bed_holds or _overrides(model, "bottom_interaction")
    )
    for chosen, k in groups:
        mixed = advance(
            np.where(moves & chosen, np.clip(z, bed, 0), np.nan),
            k,
            abs(dt),
            seed=model._gpurdm_seed,
            first_step=model._gpurdm_step,
            bottom=bed,
            top=0.0,
            settling_velocity=np.where(arrives, 0, -rising) if rising[~arrives].any() else 0.0,
            ids=np.broadcast_to(elements.ID, z.shape),
        )
        z = np.where(moves & chosen, mixed + arrives * rising * abs(dt), z)
    elements.z = z
    model._gpurdm_step += 1


def _overrides(model: object, method: str) -> bool:
    """Return whether the model's class overrides a method of OpenDrift's."""
    return sum(method in vars(kind) for kind in type(model).__mro__) > 1


def _diffusivities(model: Any) -> Iterator[tuple[Any, Diffusivity]]:
    """Yield a mask of elements and their K, which is from the readers' profiles or from a formula
    in the wind."""
    name, spare = (
        model.get_config(f"vertical_mixing:diffusivitymodel{end}") for end in ("", "_fallback")
    )
    constant, profiles = model.get_config(f"environment:fallback:{_K}"), model.environment_profiles
    count = model.num_elements_active()
    if name == "constant":
        yield True, Diffusivity.columns([0.0], np.full((1, count), float(constant)))
        return
    read = np.zeros(count, bool)
    if name == "environment":
        name = "windspeed_Large1994" if spare == "none" else spare
        if _K in profiles:
            k = np.ma.filled(profiles[_K], np.nan)
            read = ~(k == constant).all(axis=0)
            read = read & ~np.isnan(k).all(axis=0) if spare != "none" else read | read.any()
    if read.any():
        yield read, Diffusivity.columns(profiles["z"], k)
    if not read.all():
        depths = np.arange(model.environment.ocean_mixed_layer_thickness.max() + 2)
        yield ~read, Diffusivity.columns(-depths, model.get_diffusivity_profile(name, depths))


def _temperature_and_salt(model: Any) -> dict[str, Any]:
    """Return the arguments of `update_terminal_velocity`."""
    given = dict.fromkeys(("Tprofiles", "Sprofiles", "z_index"))
    profiles, name = model.environment_profiles, "sea_water_salinity"
    if not model.get_config("vertical_mixing:TSprofiles") or name not in model.required_variables:
        return given
    if np.ptp(profiles[name]) == 0 and model.get_config(f"environment:fallback:{name}") is not None:
        return given
    depths = -np.asarray(profiles["z"])
    order = np.argsort(depths)
    return {
        "Tprofiles": profiles["sea_water_temperature"],
        "Sprofiles": profiles[name],
        "z_index": partial(np.interp, xp=depths[order], fp=order),
    }
