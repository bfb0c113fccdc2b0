"""ROMS and CROCO: a C grid whose layers follow the bed and the surface."""

import itertools
from functools import cached_property

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.terrain import s_heights, song_haidvogel, stated_transform
from gpurdm._readers.units import DIFFUSIVITY, LENGTH, VELOCITY

from ..geometry import METRES_PER_DEGREE
from ..grid import Grid
from .base import FILM, Columns, Model, ReaderOptions, staggered_plane
from .files import Files
from .land import land_is_zeros, named_or_found, never_moves, packing_unit
from .profiles import Profiles, with_walls

_LAYERS = ["s_w", "sc_w", "Cs_w", "s_rho", "sc_r", "Cs_r", "Cs_rho", "hc", "theta_s", "theta_b"]
_LAYERS += ["Vstretching", "Vtransform", "VertCoordType"]


class Roms(Model):
    """Reads the history or average files of ROMS or CROCO. Their outermost cells are the halo."""

    family = "ROMS"
    has_rivers = True

    def __init__(self, files: Files, options: ReaderOptions) -> None:
        super().__init__(files, options)
        self.velocities = options.velocities[0] or "u", options.velocities[1] or "v"
        if not files.find(self.velocities[0]) and files.find("u_eastward"):
            raise InputError(
                f"{files.name} has u_eastward, but not u and v on the cells' faces, which are "
                "needed"
            )
        files.read_times(*self.velocities)
        u, h = files.variable(self.velocities[0], 0), files.variable("h")
        if u.ndim != 3 or h.ndim != 2 or min(h.shape) < 3:
            raise InputError(
                f"{files.name}: u has the shape {u.shape} in a record, but needs all the layers, "
                "and three rows and columns at least"
            )
        if u.dims[1:] == h.dims:
            raise InputError(
                f"{files.name}: {u.name} is at the cells' centres, but ROMS's own u and v on their "
                "faces are needed"
            )
        self._mask = named_or_found(files, "mask", options.mask, "", ("mask_rho",))
        self._surface = named_or_found(files, "surface", options.surface, "", ("zeta",))
        self.inputs = [*self.velocities, self._surface or "", "wetdry_mask_rho"]
        self.fixed = ["h", "lon_rho", "lat_rho", "pm", "pn", self._mask or "", *_LAYERS]
        lon, lat = self._find_places()
        others = [files.variable(name).shape for name in ("pm", "pn", self._mask or "h")]
        if {lon.shape, lat.shape, *others} != {h.shape}:
            raise InputError(
                f"{files.name}: h, lon_rho, lat_rho, pm, pn and mask_rho differ in shape"
            )
        self.plane = staggered_plane(files, lon, lat, [*self.velocities, "h", "lon_rho", "pm"])
        self._transform = self._find_transform()

    def _find_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitudes and latitudes. An idealised grid is laid on the equator."""
        files = self.files
        for names in (("lon_rho", "lat_rho"), ("nav_lon_rho", "nav_lat_rho"), ("lon", "lat")):
            if all(map(files.find, names)) and files.variable(names[0]).ndim == 2:
                lon, lat = map(files.values, names)
                if np.ptp(np.nan_to_num(lon)) > 0:
                    return lon, lat
        if not (files.find("x_rho") and files.find("y_rho")):
            raise InputError(
                f"{files.name} has neither lon_rho and lat_rho nor x_rho and y_rho. Add them, or "
                "name a file with them in flow.grid."
            )
        x, y = (files.values(name, si=LENGTH) / METRES_PER_DEGREE for name in ("x_rho", "y_rho"))
        south = np.nanmin(y) * (np.nanmax(np.abs(y)) > 5)  # map coordinates lie far from 0
        self.assume(
            f"the grid lies on the equator: lon is x_rho / {METRES_PER_DEGREE:.2f}, and lat is "
            + (f"(y_rho - {south * METRES_PER_DEGREE:.0f})" if south else "y_rho")
            + f" / {METRES_PER_DEGREE:.2f}"
        )
        return x, y - south

    def _find_transform(self) -> int | None:
        """Return Vtransform, if the files state it or only the second is possible."""
        files = self.files
        if transform := stated_transform(files.arrays, files.attrs):
            return transform
        hc, h = files.constant("hc"), files.values("h", si=LENGTH)
        wet = files.values(self._mask) > 0.5 if self._mask else np.isfinite(h)
        if hc is not None and float(hc) > np.min(h[wet], initial=np.inf) + 0.01:
            self.assume("Vtransform 2, since hc exceeds the least depth")
            return 2
        return None

    def _read_grid(self) -> None:
        files, (south, north, west, east) = self.files, self.box
        lon, lat = (each[south:north, west:east] for each in (self.plane.lon, self.plane.lat))
        self._h, layers = files.values("h", si=LENGTH), self.plane.layers
        self._cuts = self._possible_cuts()
        wet = files.values(self._mask) > 0.5 if self._mask else self._water_with_no_mask()
        with np.errstate(divide="ignore"):
            dx, dy = (np.where(wet, 1 / files.values(name), 1) for name in ("pm", "pn"))
        self.grid = Grid(lon, lat, dx, dy, wet, np.zeros(wet.shape, int), np.arange(layers))
        for name, values in (("h", self._h), ("1 / pm", dx), ("1 / pn", dy)):
            self.require(0, name, values, ~wet | (np.abs(values) < 1e7), "no length")
        self.require(0, "lon_rho + lat_rho", lon + lat, np.isfinite(lon + lat), "no place")
        self.check_map("pm and pn")
        self._fractions = self._find_fractions(layers)
        if self._cuts[1:]:
            self._cuts = [self._best_cut()]
        if not self._surface:
            self.remarks.append("no zeta, so the surface is at rest")
            self.assume("the surface is at rest")
        self.is_rigid = not (self._surface or files.find("wetdry_mask_rho"))
        self.remarks += ["wetting and drying"] * bool(files.find("wetdry_mask_rho"))

    def _water_with_no_mask(self) -> np.ndarray:
        """Return the cells that are not land, by missing values or by faces that never move."""
        files, wet = self.files, np.isfinite(self._h)
        if not self._seeks_land:
            return wet
        if self._surface:
            surfaces = [files.values(self._surface, record) for record in files.sample(3)]
            if not (given := np.isfinite(surfaces).any(axis=0)).all():
                self.assume("land is where zeta is missing, as there is no mask_rho")
                return wet & given
        least = max(packing_unit(files, name) for name in self.velocities)

        def is_still(record: int) -> np.ndarray:
            u, v = ((np.abs(each) > least).any(axis=0) for each in self.currents(record))
            u, v = np.pad(u, ((0, 0), (1, 1))), np.pad(v, ((1, 1), (0, 0)))
            return ~(u[:, 1:] | u[:, :-1] | v[1:] | v[:-1])

        if land_is_zeros((still := never_moves(files, is_still))[None]):
            self.assume("land is where the currents are always 0, as there is no mask_rho")
            return wet & ~still
        self.assume("there is no land, as there is no mask_rho")
        return wet

    def _find_fractions(self, layers: int) -> np.ndarray:
        """Return each interface's z over the water's depth, which the surface does not change."""
        files, wet = self.files, self.grid.wet
        s, stretching = (each[:, None, None] for each in _interfaces(files, layers))
        if (hc := files.constant("hc")) is None:
            raise InputError(f"{files.name} has no hc, which the layers' heights need")
        h = np.where(wet, np.where(np.abs(self._h) < 1e-6, 1e-6, self._h), max(float(hc), 1))
        z = s_heights(transform := self._transform or 1, s, stretching, float(hc), h, 0)
        if self._transform is None:
            moved = np.abs(s_heights(2, s, stretching, float(hc), h, 0) - z) * wet
            self.assume("Vtransform 1, which the files do not state")
            if (moved[1:] > 0.02 * np.diff(z, axis=0)).any():
                files.findings.warn(
                    f"{files.name} does not state its Vtransform, so the first is used. The second "
                    f"would move the layers by up to {moved.max():.2g} m. Give the files, or "
                    "flow.grid, a variable or an attribute Vtransform."
                )
        fractions = np.where(wet, z / h, s).astype(np.float32)
        rising = (np.diff(fractions, axis=0) > 0).all(axis=0)
        self.require(0, "h", self._h, rising, f"too small for hc = {hc:g}")
        self.remarks.append(f"Vtransform {transform}")
        return fractions

    def _possible_cuts(self) -> list[tuple[slice, ...]]:
        """Return each choice of the faces between the cells. A subset may have more, on either
        side."""
        files, (rows, columns), choices = self.files, self._h.shape, []
        for axis, (name, size) in enumerate(zip(self.velocities, (columns, rows), strict=True)):
            shape = files.variable(name, 0).shape
            extra = shape[2 - axis] - (size - 1)
            fits = shape[0] == self.plane.layers and shape[1 + axis] == (rows, columns)[axis]
            if not (fits and 0 <= extra <= 2):
                raise InputError(
                    f"{files.name}: {name} has the shape {shape}, which does not fit the "
                    f"{rows} x {columns} cells of h"
                )
            starts = [0, 1] if extra == 1 else [extra // 2]
            choices.append([slice(start, start + size - 1) for start in starts])
        return list(itertools.product(*choices))

    def _best_cut(self) -> tuple[slice, ...]:
        """Return the choice of faces that balances best."""
        files, grid, record = self.files, self.grid, len(self.files.records) - 1
        u, v = (files.values(name, record, VELOCITY) for name in self.velocities)
        high = np.diff(self.columns(record).q, axis=0)

        def imbalance(parts: tuple[slice, ...]) -> float:
            along = (u[:, :, parts[0]] * (high[..., 1:] + high[..., :-1])).sum(0) * grid.dy[:, 1:]
            across = (v[:, parts[1]] * (high[:, 1:] + high[:, :-1])).sum(0) * grid.dx[1:]
            along = along * (grid.wet[:, 1:] & grid.wet[:, :-1])
            across = across * (grid.wet[1:] & grid.wet[:-1])
            along, across = np.nan_to_num(along), np.nan_to_num(across)
            return float(np.abs(np.diff(along)[1:-1] + np.diff(across, axis=0)[:, 1:-1]).sum())

        self.remarks.append("a subset, whose faces were placed so that they balance")
        return min(self._cuts, key=imbalance)

    def _columns(self, record: int) -> Columns:
        files, wet, dry = self.files, self.grid.wet, None
        name = self._surface
        zeta = files.values(name, record, LENGTH) if name else np.zeros(wet.shape)
        depth = self._h + zeta
        if files.find("wetdry_mask_rho"):
            dry = wet & ~(files.values("wetdry_mask_rho", record) > 0.5)
            depth = np.where(dry, np.fmax(depth, FILM), depth)
        self.require(record, "h + zeta", depth, ~wet | ((depth > 0) & (depth < 1e5)), "no depth")
        stretch = np.where(wet, depth, 0).astype(np.float32)
        return Columns(self._fractions, None, np.where(wet, depth - self._h, 0), dry, stretch)

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        u, v = (self.files.field(name, record, VELOCITY) for name in self.velocities)
        return u[:, :, self._cuts[0][0]], v[:, self._cuts[0][1]]

    def _usual_k(self) -> str | None:
        if (name := self.files.find("AKs", "ln_AKs", "AKt", "ln_AKt", "AKv")) == "AKv":
            self.assume("K is the viscosity AKv, as there is no AKs or AKt")
        return name

    def _named_k(self, name: str, record: int) -> Profiles:
        logarithmic, layers = name.startswith("ln_"), self.grid.layers
        k = self.files.field(name, record, None if logarithmic else DIFFUSIVITY)
        k = np.exp(k) if logarithmic else k
        if k.shape[1:] != self._h.shape or len(k) not in (layers, layers + 1):
            raise InputError(f"{self.files.name}: {name} has the shape {k.shape}, not the cells'")
        if len(k) == layers:
            return self.columns(record).with_k(self._centres, with_walls(k, k))
        if layers > 1:  # the model's values at the bed and the surface are mere background
            k[0], k[-1] = k[1], k[-2]
            self.assume(f"{name} at the bed and the surface is that of the next interface")
        return self.columns(record).with_k(None, k)

    @cached_property
    def _centres(self) -> np.ndarray:
        return with_walls((self._fractions[1:] + self._fractions[:-1]) / 2, self._fractions)


def _interfaces(files: Files, layers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinate s and the stretching C at the layers' interfaces."""
    s, stretching = files.constant("s_w", "sc_w"), files.constant("Cs_w")
    centres, kind = files.constant("s_rho", "sc_r"), files.constant("Vstretching")
    counts = {np.size(each) - 1 for each in (s, stretching) if each is not None}
    ends = [each[[0, -1]] for each in (s, stretching) if each is not None and np.ndim(each)]
    cut = bool(counts - {layers}) or not all(np.allclose(each, [-1, 0], atol=1e-3) for each in ends)
    if not counts and centres is not None and kind != 5:
        cut = not np.allclose(centres, (np.arange(layers) + 0.5) / layers - 1, atol=1e-3)
    if cut:
        raise InputError(
            f"{files.name} holds {layers} of the model's layers, but a flow needs them all, "
            "from the bed to the surface"
        )
    k = np.arange(layers + 1.0)
    if s is None:
        s = k / layers - 1
        if kind == 5:
            s = -((k - layers) ** 2 + k - layers) / (layers**2 - layers) - 0.01 * k * (
                k - layers
            ) / (1 - layers)
    if stretching is None:
        stretching = _stretching(files, s, kind, centres)
    s, stretching = s.copy(), stretching.copy()
    s[[0, -1]] = stretching[[0, -1]] = -1, 0
    return s, stretching


def _stretching(
    files: Files, s: np.ndarray, kind: np.ndarray | None, centres: np.ndarray | None
) -> np.ndarray:
    """Return C at s, for files with no Cs_w: from Cs_r, or by the formula of their Vstretching."""
    a, b = files.constant("theta_s"), files.constant("theta_b")
    if (at_centres := files.constant("Cs_r", "Cs_rho")) is not None and (kind is None or a is None):
        from scipy.interpolate import PchipInterpolator

        middles = (s[1:] + s[:-1]) / 2 if centres is None else centres
        files.findings.assume("the layers' interfaces lie on a curve through Cs_r")
        return PchipInterpolator([-1, *middles, 0], [-1, *at_centres, 0])(s)
    if a is None or b is None:
        raise InputError(f"{files.name} has neither Cs_w nor theta_s and theta_b, for its layers")
    if kind is None:
        kind = np.array(4 if stated_transform(files.arrays, files.attrs) == 2 else 1)
        files.findings.assume(f"Vstretching {kind}")
        if "VertCoordType" not in files.attrs and (a or b):
            files.findings.warn(
                f"{files.name} has no Cs_w, Cs_r or Vstretching, so its layers are made by "
                f"Vstretching {kind}, the usual one for its Vtransform. Add any of the three."
            )
    surface = (1 - np.cosh(a * s)) / (np.cosh(a) - 1) if a > 0 else -(s**2)
    if kind >= 4:
        return np.expm1(b * surface) / -np.expm1(-b) if b > 0 else surface
    if kind == 3:
        top, bed = (
            np.log(np.cosh(3 * x)) / np.log(np.cosh(3)) for x in (np.abs(s) ** a, (s + 1) ** b)
        )
        weight = (1 - np.tanh(3 * (s + 0.5))) / 2
        return weight * (bed - 1) - (1 - weight) * top
    if a == 0:
        return s
    if kind == 2:
        if b > 0:
            return (1 - s**2) * surface + s**2 * (np.sinh(b * (s + 1)) / np.sinh(b) - 1)
        return surface
    return song_haidvogel(s, a, b)
