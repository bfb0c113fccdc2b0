"""WRF: a C grid in a mass coordinate, whose lowest layers are split to follow the surface layer."""

import re
from functools import lru_cache, partial

import numpy as np

from gpurdm._errors import InputError
from gpurdm._profiles.similarity import KARMAN
from gpurdm._readers.units import DIFFUSIVITY

from ..geometry import wrapped
from ..grid import Grid
from .base import Columns, Model, ReaderOptions, centres_with_halo, staggered_plane, with_halo
from .boundary_layer import (
    BACKGROUND_K,
    BUILT_NODES,
    BoundaryLayer,
    following_the_top,
    periods_between,
    psi,
)
from .files import Files
from .profiles import Profiles, ProfileShape

_G, _R, _CP, _KELVIN = 9.81, 287.0, 1004.0, 290.0
_SURFACE_FIELDS = "PBLH", "UST", "HFX", "ZNT", "T2", "PSFC"
_MAP_VARIABLES = "XLONG", "XLAT", "MAPFAC_M"
_OPTIONAL_VARIABLES = "ZNW", "C3F", "C4F", "P_TOP", "MAPFAC_MX", "MAPFAC_MY"
_GRID_ATTRIBUTES = "DX", "DY", "HYBRID_OPT", "ETAC", "BL_PBL_PHYSICS", "BOTTOM-TOP_GRID_DIMENSION"
_BY_PRESSURE = "pressure and temperature for its"
_AT_LAYER_TOPS = 2, 7  # the values of BL_PBL_PHYSICS for MYJ and ACM2
BUILT = f"built from PBLH, UST and HFX, with {BACKGROUND_K:g} m2/s above"
# The lowest layers are cut at these fractions of their mass.
_SPLITS = ((1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4), (1 / 3, 2 / 3), (1 / 2,))


class Wrf(Model):
    """Reads wrfout files. K is EXCH_H, or is built from the boundary layer's scales."""

    family = "WRF"
    velocities = "U", "V"

    def __init__(self, files: Files, options: ReaderOptions) -> None:
        super().__init__(files, options)
        on_pressures = any("num_metgrid_levels" in each.dims for each in files.arrays.values())
        if on_pressures or not files.find("PH"):
            raise InputError(
                f"{files.name} has no PH, so it is not on WRF's own levels. Use the wrfout files."
            )
        files.read_times(*self.velocities)
        self._refuse_moving(len(files.records) - 1)
        lon, lat = self._places(0)
        self._check_whole(lon.shape)
        self.plane = staggered_plane(files, lon, lat, ["U", "V", "XLONG"])
        self._mass = self._mass_coordinate()
        by_pressure = ["P", "PB", "T", "QVAPOR"] if self._mass == _BY_PRESSURE else ["MU", "MUB"]
        self.inputs = ["U", "V", "PH", "PHB", *by_pressure, *_SURFACE_FIELDS]
        self.fixed = [*_MAP_VARIABLES, *_OPTIONAL_VARIABLES, *_GRID_ATTRIBUTES]

    def _read_grid(self) -> None:
        files, layers = self.files, self.plane.layers
        ground = (files.values("PH", 0)[0] + files.values("PHB", 0)[0]) / _G
        lifted = files.find("HGT") and np.abs(ground - files.values("HGT", 0)).max() > 1
        if lifted or (files.find("ZNW") and files.values("ZNW", 0)[0] < 1 - 1e-5):
            raise InputError(f"{files.name} lacks the lowest layers, but a flow needs the ground")
        if not files.find("HGT", "ZNW"):
            self.assume("the lowest level is the ground")
        parts = [
            n + np.array([0, *(_SPLITS[n] if n < len(_SPLITS) else ())]) for n in range(layers)
        ]
        self._levels = np.append(np.concatenate(parts), layers)  # in the file's interfaces
        dx, dy = (self._width(axis) for axis in "XY")
        first = np.zeros(dx.shape, int)
        self.grid = Grid(
            *centres_with_halo(*self._places(0)), dx, dy, first == 0, first,
            self._levels[:-1].astype(int), padded=True, air=True, open_top=self._is_cut_off(layers),
        )  # fmt: skip
        self.check_map("DX and DY")
        self._surface_layer = lru_cache(maxsize=3)(self._read_surface_layer)
        self._spun_up = lru_cache(maxsize=None)(self._find_spun_up)
        self._cold: dict[int, str] = {}
        self._shapes: dict[tuple, ProfileShape] = {}
        self.remarks += [f"{self._mass} mass coordinate", "the lowest three layers split"]
        self.remarks += ["an open top"] * self.grid.open_top
        if not files.find("ZNT"):
            self.assume("z0 from UST and the wind" if files.find("UST") else "z0 = 0.1 m")
        if not (files.find("UST") and files.find("HFX")):
            self.assume("the surface layer is neutral")
        elif not files.find("T2"):
            self.assume(f"the air at the ground is at {_KELVIN:g} K")

    def _mass_coordinate(self) -> str:
        """Return what gives the mass of a layer."""
        files, option = self.files, self.files.attrs.get("HYBRID_OPT")
        has_pressure = all(map(files.find, ("P", "PB", "T")))
        if not (files.find("MU") and files.find("ZNW")):
            return _BY_PRESSURE
        if option is None and not files.find("C3F"):
            if re.search(r"V(2|3\.[0-8])", str(files.attrs.get("TITLE"))):
                return "plain"  # the only one before version 3.9
            if has_pressure:
                return _BY_PRESSURE
            self.assume("the plain mass coordinate, as there is no HYBRID_OPT")
            mass = files.values("MUB", 0)
            if np.ptp(mass) > 0.05 * mass.max():
                files.findings.warn(
                    f"{files.name} does not say whether its mass coordinate is hybrid, which "
                    "matters over its high ground. Keep the attribute HYBRID_OPT, and C3F and C4F."
                )
            return "plain"
        if option in (0, 1):
            return "plain"
        if files.find("C3F") and files.find("C4F"):
            return "hybrid"
        if option == 2 and "ETAC" in files.attrs and files.constant("P_TOP") is not None:
            return "hybrid"
        if has_pressure:
            return _BY_PRESSURE
        raise InputError(
            f"{files.name} has a hybrid mass coordinate, which needs C3F and C4F; or ETAC and "
            "P_TOP; or P, PB and T"
        )

    def _pressure_terms(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the interfaces' dry pressure per unit of the column's, and its constant part."""
        files, eta = self.files, self._field("ZNW", record)
        if self._mass == "plain":
            return eta, 0 * eta
        if files.find("C3F") and files.find("C4F"):
            return self._field("C3F", record), self._field("C4F", record)
        # Klemp's (2011) cubic: 0 and level at ETAC, and 1 with a slope of 1 at the ground.
        span = 1 - float(files.attrs["ETAC"])
        t = (1 - (1 - eta) / span).clip(0)
        slope = t**2 * (3 - 2 * t + span * (t - 1))
        return slope, (eta - slope) * (1e5 - np.ravel(files.constant("P_TOP"))[0])  # type: ignore[arg-type]

    def _check_whole(self, shape: tuple[int, ...]) -> None:
        """Refuse files whose staggered dimensions were cut to the length of the others."""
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

    def _refuse_moving(self, record: int) -> None:
        """Refuse a record whose grid lies elsewhere than the first record's."""
        places = zip(self._places(0), self._places(record), strict=True)
        if any(
            ours.shape == theirs.shape and np.abs(wrapped(ours - theirs)).max() > 1e-3
            for ours, theirs in places
        ):
            raise InputError(
                f"{self.files.where(record)} lies elsewhere than the first record: a moving nest, "
                "or another domain. Use the files of one domain that stays in place."
            )

    def _width(self, axis: str) -> np.ndarray:
        """Return the cells' true widths along the axis "X" or "Y", with the halo."""
        files = self.files
        if f"D{axis}" not in files.attrs:
            raise InputError(f"{files.name} has no attribute D{axis}")
        own = f"MAPFAC_M{axis}"
        factor = files.values(
            own if files.find(own) and files.values(own, 0).all() else "MAPFAC_M", 0
        )
        return with_halo(float(files.attrs[f"D{axis}"]) / factor)

    def _is_cut_off(self, layers: int) -> bool:
        """Return whether the model goes on above the files' last level."""
        if self.files.find("ZNW"):
            return bool(self.files.values("ZNW", 0)[-1] > 1e-5)
        if "BOTTOM-TOP_GRID_DIMENSION" not in self.files.attrs:
            self.assume("the model goes on above the last level, as there is no ZNW")
        return bool(layers + 1 != self.files.attrs.get("BOTTOM-TOP_GRID_DIMENSION"))

    def _places(self, record: int) -> list[np.ndarray]:
        return [self.files.values(name, record) for name in ("XLONG", "XLAT")]

    def _field(self, name: str, record: int) -> np.ndarray:
        values = self.files.values(name, record)
        return with_halo(values) if values.ndim > 1 else values

    def _split(self, values: np.ndarray) -> np.ndarray:
        """Interpolate from the file's interfaces to those of the split layers."""
        lower = np.minimum(self._levels.astype(int), len(values) - 2)
        fraction = (self._levels - lower)[:, None, None]
        return (values[lower] * (1 - fraction) + values[lower + 1] * fraction).astype(np.float32)

    def _columns(self, record: int) -> Columns:
        """Return the split layers' heights from the geopotential, and their masses from the
        pressure."""
        files = self.files
        self._refuse_moving(record)

        field = partial(self._field, record=record)
        z = (field("PH") + field("PHB")) / _G
        if self._mass != _BY_PRESSURE:
            slope, offset = self._pressure_terms(record)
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

    def _find_spun_up(self, record: int) -> int:
        """Return the record that holds a record's turbulence. That is another one for the first
        record of a cold start, which is written before any physics has run."""
        files = self.files
        other = record + 1 if record + 1 < len(self.files.records) else record - 1
        name = files.find("PBLH", "EXCH_H")
        if not name or files.values(name, record).any() or not files.values(name, other).any():
            return record
        self.assume("a record with no boundary layer yet has the turbulence of the one beside it")
        self._cold[record] = (
            f"{files.where(record)} is the start of the model's run, and has no boundary layer "
            "yet. It takes the turbulence of the record beside it. Start after that one, or better "
            "after the model's spin-up."
        )
        return other

    def warnings(self, records: list[int]) -> list[str]:
        return [self._cold[record] for record in records if self._spun_up(record) != record][:1]

    def _read_surface_layer(self, record: int) -> BoundaryLayer:
        """Return a record's surface scales. Without UST or HFX the air is neutral, and without PBLH
        the layer's depth is NaN."""
        files, columns, record = self.files, self.columns(record), self._spun_up(record)
        top, zero = len(_SPLITS[0]) + 1, np.zeros(columns.datum.shape)
        depth = self._field("PBLH", record) if files.find("PBLH") else zero + np.nan
        z0 = np.maximum(self._field("ZNT", record), 1e-5) if files.find("ZNT") else zero + 0.1
        if not files.find("UST"):
            return BoundaryLayer(zero + 1, zero, z0, depth)
        friction, buoyancy = np.maximum(self._field("UST", record), 0.01), zero
        if files.find("HFX"):
            heat = _CP * columns.q[top] / columns.z[top]
            kelvin = self._field("T2", record) if files.find("T2") else _KELVIN
            buoyancy = _G * self._field("HFX", record) / (heat * kelvin)
        layer = BoundaryLayer(friction, buoyancy, z0, depth)
        if files.find("ZNT"):
            return layer
        u, v = (self.files.values(name, record)[0] for name in "UV")
        speed = with_halo(np.hypot(u[:, 1:] + u[:, :-1], v[1:] + v[:-1]) / 2)
        height = columns.z[top] / 2
        z0 = height * np.exp(-KARMAN * speed / friction - psi(height * layer.inverse_length))
        return BoundaryLayer(friction, buoyancy, z0.clip(1e-4, 2), depth)

    def boundary_layer(self, record: int) -> BoundaryLayer | None:
        if not self._can_build():
            return None
        record = self._spun_up(record)
        friction, heat, depth = (self._field(name, record) for name in ("UST", "HFX", "PBLH"))
        pressure = self._field("PSFC", record) if self.files.find("PSFC") else 1e5
        buoyancy = _G * heat * _R / (_CP * pressure)  # the density times the temperature is p / R
        return BoundaryLayer(np.maximum(friction, 0.01), buoyancy, 0 * depth, depth)

    def _can_build(self) -> bool:
        return all(map(self.files.find, ("PBLH", "UST", "HFX")))

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the winds, with a logarithmic profile within each split layer that keeps that
        layer's total flux."""
        columns, layer = self.columns(record), self.grid.in_file
        inverse, z0 = self._surface_layer(record).inverse_length, self._surface_layer(record).z0
        split = sum(map(len, _SPLITS)) + len(_SPLITS)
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
        files = self.files
        if files.find("EXCH_H"):
            if any(files.values("EXCH_H", record).any() for record in files.sample(4)[::-1]):
                return "EXCH_H"
            if not self._can_build():
                raise InputError(
                    f"{files.name}: EXCH_H is all 0, as some boundary-layer schemes leave it, and "
                    "K cannot be built without PBLH, UST and HFX. Set flow.vertical_diffusivity."
                )
            self.assume("K is built, since EXCH_H is all 0")
        return BUILT if self._can_build() else None

    def profile_shape(self, records: tuple[int, int], sources: tuple[int, ...]) -> ProfileShape:
        if (records, sources) not in self._shapes:
            self._shapes[records, sources] = self._find_shape(records, sources)
        return self._shapes[records, sources]

    def _find_shape(self, records: tuple[int, int], sources: tuple[int, ...]) -> ProfileShape:
        """Return how K is tabulated. Its nodes follow the boundary layer's top wherever PBLH is
        given and changes."""
        if self.k_words == BUILT:
            first, last = map(self.boundary_layer, records)
            assert first is not None and last is not None
            return ProfileShape(BUILT_NODES, False, periods_between(first, last, sources))
        if self.k_words == "EXCH_H" and self.files.find("PBLH"):
            depths = [self.files.values("PBLH", self._spun_up(each)) for each in records]
            if np.nan_to_num(depths[1] - depths[0]).any():
                return ProfileShape(2 * (self.grid.layers + 1), False)
        return super().profile_shape(records, sources)

    def profiles(
        self, records: tuple[int, int], shape: ProfileShape, period: int
    ) -> tuple[Profiles, Profiles]:
        first, last = map(self._surface_layer, records)
        if self.k_words == BUILT:
            tops = [self.columns(each).z[-1] for each in records]
            rise, schmidt = tops[1] - tops[0], self.options.schmidt or 1
            start, end = (
                first.towards(last, part).profiles(tops[0] + part * rise, schmidt)
                for part in shape.period_edges[period : period + 2]
            )
            return self.checked(records[0], start), self.checked(records[1], end)
        given = super().profiles(records, shape, period)
        if self.k_words == "EXCH_H" and not shape.aligned:
            return following_the_top(given, (np.nan_to_num(first.depth), np.nan_to_num(last.depth)))
        return given

    def _named_k(self, name: str, record: int) -> Profiles:
        """Return the file's K, with the surface layer's profile under its lowest value."""
        z, surface = self.columns(record).z, self._surface_layer(record)
        k = with_halo(self.files.values(name, self._spun_up(record), DIFFUSIVITY))
        layers, scaled = self.plane.layers, not self.files.find("UST")
        if k.shape[1:] != z.shape[1:] or len(k) not in (layers, layers + 1):
            raise InputError(f"{self.files.name}: {name} has the shape {k.shape}, not the cells'")
        if len(k) == layers and name != "EXCH_H":
            interfaces = z[np.flatnonzero(self._levels % 1 == 0)]
            centres = (interfaces[1:] + interfaces[:-1]) / 2
            lowest = z[: len(_SPLITS[0]) - 1]  # the split levels under the first centre
            k = np.concatenate([surface.under(lowest, centres[0], k[0], scaled), k, k[-1:]])
            return Profiles(np.concatenate([lowest, centres, z[-1:]]), k)
        if name == "EXCH_H" and self._is_at_layer_tops(k):
            k = np.concatenate([0 * k[:1], k[:layers]])
        if len(k) == layers:  # older versions keep EXCH_H's interfaces on the layers' dimension
            k = np.concatenate([k, k[-1:]])
        k, top = self._split(k), len(_SPLITS[0]) + 1
        k[:top] = surface.under(z[:top], z[top], k[top], scaled)
        return Profiles(z, k)

    def _is_at_layer_tops(self, k: np.ndarray) -> bool:
        """Return whether EXCH_H opens with the top of the first layer, and not with the ground.

        The other schemes never set the ground's entry, nor does MYJ's urban variant.
        """
        scheme = self.files.attrs.get("BL_PBL_PHYSICS")
        if not k[0].any() or scheme is not None:
            return bool(k[0].any()) and scheme in _AT_LAYER_TOPS
        at_tops = not self.grid.open_top and not k[self.plane.layers - 1 :].any()
        self.assume(
            f"EXCH_H opens with {'the top of the first layer' if at_tops else 'the ground'}, as "
            "there is no BL_PBL_PHYSICS"
        )
        return at_tops
