"""ROMS and CROCO: a C grid whose layers follow the bed and the surface."""

import itertools

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.terrain import roms_transform, s_heights, song_haidvogel
from gpurdm._readers.units import DIFFUSIVITY, LENGTH, VELOCITY

from .base import FILM, Columns, Grid, Model, Recipe
from .files import Files
from .profiles import Profiles, at_centres


class Roms(Model):
    family = "ROMS"
    has_rivers = True

    def __init__(self, files: Files, recipe: Recipe) -> None:
        super().__init__(files, recipe)
        self.velocities = recipe.velocities[0] or "u", recipe.velocities[1] or "v"
        if not files.find(self.velocities[0]) and files.find("u_eastward"):
            raise InputError(
                f"{files.name} has u_eastward, but not u and v on the cells' faces, which are "
                "needed"
            )
        files.read_times(self.velocities[0])
        self._h = files.values("h", si=LENGTH)
        shape = files.variable(self.velocities[0], 0).shape
        if len(shape) != 3 or self._h.ndim != 2 or min(self._h.shape) < 3:
            raise InputError(
                f"{files.name}: u has the shape {shape} in a record, but needs all the layers, and "
                "three rows and columns at least"
            )
        if not files.find("lon_rho"):
            raise InputError(
                f"{files.name} has no lon_rho and lat_rho. Add them, or name a file with them in "
                "flow.grid."
            )
        lon, lat, pm, pn = (files.values(name) for name in ("lon_rho", "lat_rho", "pm", "pn"))
        wet = files.values("mask_rho") > 0.5 if files.find("mask_rho") else np.isfinite(self._h)
        if {each.shape for each in (lon, lat, pm, pn, wet)} != {self._h.shape}:
            raise InputError(
                f"{files.name}: h, lon_rho, lat_rho, pm, pn and mask_rho differ in shape"
            )
        with np.errstate(divide="ignore"):
            dx, dy = (np.where(wet, 1 / each, 1) for each in (pm, pn))
        self.grid = Grid(lon, lat, dx, dy, wet, np.zeros(wet.shape, int), np.arange(shape[0]))
        for name, values in (("h", self._h), ("1 / pm", dx), ("1 / pn", dy)):
            self.require(0, name, values, ~wet | (np.abs(values) < 1e7), "no length")
        self.require(0, "lon_rho + lat_rho", lon + lat, np.isfinite(lon + lat), "no place")
        self.check_map("pm and pn")
        self._shares = self._find_shares(shape[0])
        self._cuts = self._find_cuts()
        self.notes += [] if files.find("zeta") else ["no zeta, so the surface is at rest"]
        self.notes += ["wetting and drying"] * bool(files.find("wetdry_mask_rho"))

    def _find_shares(self, layers: int) -> np.ndarray:
        """Each interface's z over the water's depth, which does not change with the surface."""
        files, h = self.files, np.where(self.grid.wet, self._h, 1)
        s, stretching = _interfaces(files, layers)
        hc, transform = files.constant("hc"), roms_transform(files.first, "")
        if hc is None:
            raise InputError(f"{files.name} has no hc, which the layers' heights need")
        h = np.where(np.abs(h) < 1e-6, 1e-6, h)
        z = s_heights(transform, s[:, None, None], stretching[:, None, None], float(hc), h, 0)
        shares = np.where(self.grid.wet, z / h, s[:, None, None]).astype(np.float32)
        self.require(
            0, "h", self._h, (np.diff(shares, axis=0) > 0).all(axis=0), f"too small for hc = {hc:g}"
        )
        self.notes.append(f"Vtransform {transform}")
        return shares

    def _find_cuts(self) -> list[slice]:
        """A subset may have faces outside its cells, on either side. The right ones balance
        best."""
        files, (rows, columns), choices = self.files, self._h.shape, []
        for axis, (name, size) in enumerate(zip(self.velocities, (columns, rows), strict=True)):
            shape = files.variable(name, 0).shape
            extra = shape[2 - axis] - (size - 1)
            if (
                shape[0] != self.grid.layers
                or shape[1 + axis] != (rows, columns)[axis]
                or not 0 <= extra <= 2
            ):
                raise InputError(
                    f"{files.name}: {name} has the shape {shape}, which does not fit the "
                    f"{rows} x {columns} cells of h"
                )
            starts = [0, 1] if extra == 1 else [extra // 2]
            choices.append([slice(start, start + size - 1) for start in starts])
        if len(choices[0]) * len(choices[1]) == 1:
            return [choices[0][0], choices[1][0]]
        grid, record = self.grid, len(files.records) - 1
        u, v = (files.values(name, record, VELOCITY) for name in self.velocities)
        high = np.diff(self.columns(record).q, axis=0)

        def imbalance(cuts: tuple[slice, ...]) -> float:
            along = (u[:, :, cuts[0]] * (high[..., 1:] + high[..., :-1])).sum(0) * grid.dy[:, 1:]
            across = (v[:, cuts[1]] * (high[:, 1:] + high[:, :-1])).sum(0) * grid.dx[1:]
            along, across = (
                along * (grid.wet[:, 1:] & grid.wet[:, :-1]),
                across * (grid.wet[1:] & grid.wet[:-1]),
            )
            outflow = (
                np.diff(np.nan_to_num(along))[1:-1]
                + np.diff(np.nan_to_num(across), axis=0)[:, 1:-1]
            )
            return float(np.abs(outflow).sum())

        self.notes.append("a subset, whose faces were placed so that they balance")
        return list(min(itertools.product(*choices), key=imbalance))

    def fixed_values(self, record: int) -> list[np.ndarray]:
        names = ("h", "lon_rho", "lat_rho", "mask_rho", "Cs_w")
        own = self.files.dataset(self.files.records[record].file).variables
        return [
            self.files.values(name, record if name in own else None)
            for name in names
            if self.files.find(name)
        ]

    def _columns(self, record: int) -> Columns:
        files, wet, dry = self.files, self.grid.wet, None
        zeta = files.values("zeta", record, LENGTH) if files.find("zeta") else np.zeros(wet.shape)
        depth = self._h + zeta
        if files.find("wetdry_mask_rho"):
            dry = wet & ~(files.values("wetdry_mask_rho", record) > 0.5)
            depth = np.where(dry, np.fmax(depth, FILM), depth)
        self.require(record, "h + zeta", depth, ~wet | ((depth > 0) & (depth < 1e5)), "no depth")
        q = self._shares * np.where(wet, depth, 0).astype(np.float32)
        return Columns(q, q, np.where(wet, depth - self._h, 0), dry)

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        u, v = (
            self.files.values(name, record, VELOCITY).astype(np.float32) for name in self.velocities
        )
        return u[:, :, self._cuts[0]], v[:, self._cuts[1]]

    def _usual_k(self) -> str | None:
        return self.files.find("AKs", "ln_AKs", "AKt", "ln_AKt", "AKv")

    def _named_k(self, name: str, record: int) -> Profiles:
        logarithmic, layers = name.startswith("ln_"), self.grid.layers
        k = self.files.values(name, record, None if logarithmic else DIFFUSIVITY).astype(np.float32)
        k = np.exp(k) if logarithmic else k
        if k.shape[1:] != self._h.shape or len(k) not in (layers, layers + 1):
            raise InputError(f"{self.files.name}: {name} has the shape {k.shape}, not the cells'")
        z = self.columns(record).z
        if len(k) == layers:
            return at_centres(k, (z[1:] + z[:-1]) / 2, z)
        if layers > 1:  # the model's values at the bed and the surface are mere background
            k[0], k[-1] = k[1], k[-2]
        return Profiles(z, k)


def _interfaces(files: Files, layers: int) -> tuple[np.ndarray, np.ndarray]:
    """s, and the stretching C."""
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
    a, b = files.constant("theta_s"), files.constant("theta_b")
    if (at_centres := files.constant("Cs_r", "Cs_rho")) is not None and (kind is None or a is None):
        from scipy.interpolate import PchipInterpolator

        middles = (s[1:] + s[:-1]) / 2 if centres is None else centres
        return PchipInterpolator([-1, *middles, 0], [-1, *at_centres, 0])(s)
    if a is None or b is None:
        raise InputError(f"{files.name} has neither Cs_w nor theta_s and theta_b, for its layers")
    if kind is None:
        kind = np.array(4 if files.first.attrs.get("VertCoordType") == "NEW" else 1)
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
        return (
            (1 - s**2) * surface + s**2 * (np.sinh(b * (s + 1)) / np.sinh(b) - 1)
            if b > 0
            else surface
        )
    return song_haidvogel(s, a, b)
