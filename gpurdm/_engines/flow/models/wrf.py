"""WRF: a C grid in a mass coordinate, whose lowest layers are split to follow the surface layer."""

from functools import lru_cache

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.units import DIFFUSIVITY

from .base import Columns, Grid, Model, Recipe, ringed_places, with_ring
from .boundary_layer import (
    BACKGROUND_K,
    BUILT_NODES,
    KARMAN,
    BoundaryLayer,
    following_the_top,
    periods_between,
    phi,
    psi,
)
from .files import Files
from .profiles import Profiles, ProfileShape

_G, _R, _CP = 9.81, 287.0, 1004.0
BUILT = f"built from PBLH, UST and HFX, with {BACKGROUND_K:g} m2/s above"
# The lowest layers are cut at these shares of their mass.
_CUTS = ((1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4), (1 / 3, 2 / 3), (1 / 2,))


class Wrf(Model):
    family = "WRF"
    velocities = "U", "V"

    def __init__(self, files: Files, recipe: Recipe) -> None:
        super().__init__(files, recipe)
        if "num_metgrid_levels" in files.first.dims or not files.find("PH"):
            raise InputError(
                f"{files.name} has no PH, so it is not on WRF's own levels. Use the wrfout files."
            )
        files.read_times("U")
        lon, lat = self.fixed_values(0)
        self._check_whole(lon.shape)
        self._refuse_moving(len(files.records) - 1)
        layers = files.variable("U", 0).shape[0]
        cuts = [n + np.array([0, *(_CUTS[n] if n < len(_CUTS) else ())]) for n in range(layers)]
        self._levels = np.append(np.concatenate(cuts), layers)  # in the file's interfaces
        dx, dy = (self._width(axis) for axis in "XY")
        ring = np.zeros(dx.shape, int)
        self.grid = Grid(
            *ringed_places(lon, lat), dx, dy, ring == 0, ring, self._levels[:-1].astype(int),
            padded=True, air=True, open_top=self._is_cut_off(layers),
        )  # fmt: skip
        self.check_map("DX and DY")
        self._surface_layer = lru_cache(maxsize=3)(self._read_surface_layer)
        self._shapes: dict[tuple, ProfileShape] = {}
        self._hybrid = files.find("C3F") and files.first.attrs.get("HYBRID_OPT") != 0
        mass = (
            "hybrid"
            if self._hybrid
            else "plain"
            if files.find("MU")
            else "pressure and temperature for its"
        )
        self.notes += [f"{mass} mass coordinate", "the lowest three layers split"]
        self.notes += ["an open top"] * self.grid.open_top
        if not files.find("ZNT"):
            self.notes.append("z0 from UST and the wind" if files.find("UST") else "z0 = 0.1 m")

    def _check_whole(self, shape: tuple[int, ...]) -> None:
        files = self.files
        (layers, *u), v, ph = (files.variable(name, 0).shape for name in ("U", "V", "PH"))
        if (u, v, ph) != (
            [shape[0], shape[1] + 1],
            (layers, shape[0] + 1, shape[1]),
            (layers + 1, *shape),
        ):
            raise InputError(
                f"{files.name}: U, V and PH must each have one more point than the cells along "
                "their own axis. Cut the staggered dimensions one point longer."
            )
        ground = (files.values("PH", 0)[0] + files.values("PHB", 0)[0]) / _G
        if files.find("HGT") and np.abs(ground - files.values("HGT", 0)).max() > 1:
            raise InputError(f"{files.name} lacks the lowest layers, but a flow needs the ground")

    def _refuse_moving(self, record: int) -> None:
        places = zip(self.fixed_values(0), self.fixed_values(record), strict=True)
        if any(
            ours.shape == theirs.shape and np.abs(ours - theirs).max() > 1e-3
            for ours, theirs in places
        ):
            raise InputError(
                f"{self.files.where(record)} lies elsewhere than the first record: a moving nest, "
                "or another domain. Use the files of one domain that stays in place."
            )

    def _width(self, axis: str) -> np.ndarray:
        files = self.files
        if f"D{axis}" not in files.first.attrs:
            raise InputError(f"{files.name} has no attribute D{axis}")
        own = f"MAPFAC_M{axis}"
        factor = files.values(
            own if files.find(own) and files.values(own, 0).all() else "MAPFAC_M", 0
        )
        return with_ring(float(files.first.attrs[f"D{axis}"]) / factor)

    def _is_cut_off(self, layers: int) -> bool:
        if self.files.find("ZNW"):
            return bool(self.files.values("ZNW", 0)[-1] > 1e-5)
        return bool(layers + 1 != self.files.first.attrs.get("BOTTOM-TOP_GRID_DIMENSION"))

    def fixed_values(self, record: int) -> list[np.ndarray]:
        return [self.files.values(name, record) for name in ("XLONG", "XLAT")]

    def _field(self, name: str, record: int) -> np.ndarray:
        values = self.files.values(name, record)
        return with_ring(values) if values.ndim > 1 else values

    def _split(self, values: np.ndarray) -> np.ndarray:
        """From the file's interfaces to all."""
        lower = np.minimum(self._levels.astype(int), len(values) - 2)
        share = (self._levels - lower)[:, None, None]
        return (values[lower] * (1 - share) + values[lower + 1] * share).astype(np.float32)

    def _columns(self, record: int) -> Columns:
        files = self.files
        self._refuse_moving(record)

        def field(name: str) -> np.ndarray:
            return self._field(name, record)

        z = (field("PH") + field("PHB")) / _G
        if files.find("MU") and files.find("ZNW"):
            slope, offset = (
                (field("C3F"), field("C4F")) if self._hybrid else (field("ZNW"), np.zeros(1))
            )
            pressure = slope[:, None, None] * (field("MU") + field("MUB")) + offset[:, None, None]
            q = (pressure[0] - pressure) / _G
        else:
            pressure = field("P") + field("PB")
            moist = 1 + 1.608 * field("QVAPOR") if files.find("QVAPOR") else 1
            density = pressure / (_R * (field("T") + 300) * (pressure / 1e5) ** (2 / 7) * moist)
            q = np.cumsum(np.concatenate([0 * z[:1], density * np.diff(z, axis=0)]), axis=0)
        for name, values in (("a layer's mass", q), ("a layer's depth", z)):
            size = np.diff(values, axis=0)
            self.require(record, name, size.min(axis=0), (size > 0).all(axis=0), "impossible")
        return Columns(self._split(q), self._split(z - z[0]), z[0])

    def _read_surface_layer(self, record: int) -> BoundaryLayer:
        """Without UST or HFX the air is neutral, and without PBLH the layer's depth is NaN."""
        files, columns = self.files, self.columns(record)
        top, zero = len(_CUTS[0]) + 1, np.zeros(columns.datum.shape)
        depth = self._field("PBLH", record) if files.find("PBLH") else zero + np.nan
        z0 = np.maximum(self._field("ZNT", record), 1e-5) if files.find("ZNT") else zero + 0.1
        if not files.find("UST"):
            return BoundaryLayer(zero + 1, zero, z0, depth)
        friction, buoyancy = np.maximum(self._field("UST", record), 0.01), zero
        if files.find("HFX"):
            heat = _CP * columns.q[top] / columns.z[top]
            kelvin = self._field("T2", record) if files.find("T2") else 290.0
            buoyancy = _G * self._field("HFX", record) / (heat * kelvin)
        layer = BoundaryLayer(friction, buoyancy, z0, depth)
        if files.find("ZNT"):
            return layer
        u, v = (self.files.variable(name, record)[0].values for name in "UV")
        speed = with_ring(np.hypot(u[:, 1:] + u[:, :-1], v[1:] + v[:-1]) / 2)
        height = columns.z[top] / 2
        z0 = height * np.exp(-KARMAN * speed / friction - psi(height * layer.inverse_length))
        return BoundaryLayer(friction, buoyancy, z0.clip(1e-4, 2), depth)

    def boundary_layer(self, record: int) -> BoundaryLayer | None:
        if not self._can_build():
            return None
        friction, heat, depth = (self._field(name, record) for name in ("UST", "HFX", "PBLH"))
        pressure = self._field("PSFC", record) if self.files.find("PSFC") else 1e5
        buoyancy = _G * heat * _R / (_CP * pressure)  # the density times the temperature is p / R
        return BoundaryLayer(np.maximum(friction, 0.01), buoyancy, 0 * depth, depth)

    def _can_build(self) -> bool:
        return all(map(self.files.find, ("PBLH", "UST", "HFX")))

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Each split layer keeps its total flux."""
        columns, layer = self.columns(record), self.grid.in_file
        inverse, z0 = self._surface_layer(record).inverse_length, self._surface_layer(record).z0
        split = sum(map(len, _CUTS)) + len(_CUTS)
        z, mass = columns.z[: split + 1].astype(float) + z0, np.diff(columns.q[: split + 1], axis=0)
        # The mean of the logarithmic law over each part.
        shape = np.diff(z * (np.log(z / z0) - 1), axis=0) / np.diff(z, axis=0)
        shape = np.maximum(shape - psi((z[1:] + z[:-1]) / 2 * inverse) + psi(z0 * inverse), 0.01)
        starts = np.flatnonzero(np.diff(layer[: len(mass)], prepend=-1))
        means = np.add.reduceat(shape * mass, starts) / np.add.reduceat(mass, starts)
        shape /= means[layer[: len(mass)]]
        u = np.pad(self.files.values("U", record), ((0, 0), (1, 1), (0, 0)), "edge")[layer]
        v = np.pad(self.files.values("V", record), ((0, 0), (0, 0), (1, 1)), "edge")[layer]
        u[: len(shape)] *= (shape[..., 1:] + shape[..., :-1]) / 2
        v[: len(shape)] *= (shape[:, 1:] + shape[:, :-1]) / 2
        return u.astype(np.float32), v.astype(np.float32)

    def _usual_k(self) -> str | None:
        return self.files.find("EXCH_H") or (BUILT if self._can_build() else None)

    def profile_shape(self, records: tuple[int, int], sources: tuple[int, ...]) -> ProfileShape:
        if (records, sources) not in self._shapes:
            self._shapes[records, sources] = self._find_shape(records, sources)
        return self._shapes[records, sources]

    def _find_shape(self, records: tuple[int, int], sources: tuple[int, ...]) -> ProfileShape:
        if self.k_words == BUILT:
            first, last = map(self.boundary_layer, records)
            assert first is not None and last is not None
            return ProfileShape(BUILT_NODES, False, periods_between(first, last, sources))
        if self.k_words == "EXCH_H" and self.files.find("PBLH"):
            depths = [self.files.values("PBLH", each) for each in records]
            if np.nan_to_num(depths[1] - depths[0]).any():
                return ProfileShape(2 * (self.grid.layers + 1), False)
        return super().profile_shape(records, sources)

    def profiles(
        self, records: tuple[int, int], shape: ProfileShape, period: int
    ) -> tuple[Profiles, Profiles]:
        first, last = map(self._surface_layer, records)
        if self.k_words == BUILT:
            tops, schmidt = [self.columns(each).z[-1] for each in records], self.recipe.schmidt
            start, end = (
                first.towards(last, part).profiles(
                    tops[0] + part * (tops[1] - tops[0]), schmidt or 1
                )
                for part in shape.cuts[period : period + 2]
            )
            return self.checked(records[0], start), self.checked(records[1], end)
        given = super().profiles(records, shape, period)
        if self.k_words == "EXCH_H" and not shape.aligned:
            return following_the_top(given, (np.nan_to_num(first.depth), np.nan_to_num(last.depth)))
        return given

    def _named_k(self, name: str, record: int) -> Profiles:
        z, surface = self.columns(record).z, self._surface_layer(record)
        k, layers = with_ring(self.files.values(name, record, DIFFUSIVITY)), round(self._levels[-1])
        if k.shape[1:] != z.shape[1:] or len(k) not in (layers, layers + 1):
            raise InputError(f"{self.files.name}: {name} has the shape {k.shape}, not the cells'")
        if len(k) == layers and name != "EXCH_H":
            interfaces = z[np.flatnonzero(self._levels % 1 == 0)]
            centres = (interfaces[1:] + interfaces[:-1]) / 2
            lowest = z[: len(_CUTS[0]) - 1]  # the split levels under the first centre
            k = np.concatenate([_down_to_the_ground(surface, lowest, centres[0], k[0]), k, k[-1:]])
            return Profiles(np.concatenate([lowest, centres, z[-1:]]), k)
        if len(k) == layers:  # older versions keep EXCH_H's interfaces on the layers' dimension
            k = np.concatenate([k, k[-1:]])
        k, top = self._split(k), len(_CUTS[0]) + 1
        k[:top] = _down_to_the_ground(surface, z[:top], z[top], k[top])
        return Profiles(z, k)


def _down_to_the_ground(
    surface: BoundaryLayer, z: np.ndarray, height: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """Return K at the heights z, by the surface layer's law from its value at a greater height."""
    ours, theirs = ((at + surface.z0) / phi(at * surface.inverse_length) for at in (z, height))
    return k * ours / theirs
