"""Defines the form that every family of models is read into: columns of layers, with velocities on
their side faces.

Arrays are (level, row, column), with level 0 at the bed or the ground. The outermost cells are a
halo that holds no particles: an edge is open where that halo is wet.
"""

import copy
import hashlib
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from gpurdm._errors import InputError
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm._profiles.nodes import LARGEST_K
from gpurdm._readers.attributes import attributes

from ..geometry import east_and_north
from ..grid import Grid
from .boundary_layer import BoundaryLayer
from .files import Files
from .netcdf import Inputs
from .profiles import Profiles, ProfileShape, SharedProfile
from .window import Box, Plane, Window

FILM = 0.01  # m, the least water in a cell that has fallen dry
_FASTEST_AIR, _FASTEST_WATER = 500.0, 30.0  # m/s; anything faster is a fill value


@dataclass(frozen=True, eq=False)
class StillColumn:
    """One column of a model, with no currents, of one density, and with a K that stays as it is."""

    z: np.ndarray  # rising, from the floor to the top
    k: np.ndarray
    air: bool


@dataclass(frozen=True, eq=False)
class ReaderOptions:
    """The options of a model's reader: all that a process needs to open the model for itself."""

    files: Inputs  # paths, or one Dataset
    grids: Inputs = ()
    velocities: tuple[str | None, str | None] = (None, None)
    diffusivity: str | float | Diffusivity | None = None
    schmidt: float | None = None
    # A variable's name, or False for none, or for the bathymetry a depth. None leaves it open.
    mask: str | bool | None = None
    surface: str | bool | None = None
    bathymetry: str | float | None = None
    window: Window | None = None
    as_format_2: bool = False  # whether to find land and times as that release did
    column: "StillColumn | None" = None  # in place of all the rest
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True, eq=False)
class Columns:
    """The vertical coordinates of the layers' interfaces in one record.

    In water q is z, which is 0 at the surface. In air q is the mass beneath, per area, and z is 0
    at the ground. Where a record only stretches the layers, all records share one `unstretched`
    array, so that a device need be sent no more than the map of their `stretch`.
    """

    unstretched: np.ndarray
    heights: np.ndarray | None  # z, unless that is q
    datum: np.ndarray  # the height of z = 0 over sea level
    dry: np.ndarray | None = None
    stretch: np.ndarray | None = None

    @cached_property
    def q(self) -> np.ndarray:
        return self.unstretched if self.stretch is None else self.unstretched * self.stretch

    @property
    def z(self) -> np.ndarray:
        return self.q if self.heights is None else self.heights

    def with_k(self, nodes: np.ndarray | None, k: np.ndarray) -> Profiles:
        """Return K on some nodes that stretch with the layers, by default their interfaces."""
        own = self.unstretched if self.heights is None else self.heights
        return Profiles(own if nodes is None else nodes, k, stretch=self.stretch)


class Model(ABC):
    """Reads one family of models. A new one has read only its times and its map, the `plane`.
    `load` then returns a copy that has its `grid` too."""

    family: str
    plane: Plane
    grid: Grid
    velocities: tuple[str, str]
    inputs: list[str]  # the variables that it reads at each record, but for a named K
    fixed: list[str]  # the variables and attributes that describe its grid
    has_rivers = False
    is_rigid = False  # whether its cells hold the same fluid in every record
    columns: Callable[[int], Columns]
    _profiles_at: Callable[[int], Profiles]

    def __init__(self, files: Files, options: ReaderOptions) -> None:
        self.files, self.options = files, options
        self.remarks: list[str] = []  # what was understood

    def load(self, options: ReaderOptions) -> "Model":
        """Return a copy that has read its grid, within the options' window."""
        model = copy.copy(self)
        model.options, model.remarks = options, list(self.remarks)
        if self.files:
            model.files = self.files.within(options.window.slices if options.window else {})
        model.columns = lru_cache(maxsize=3)(model._columns)
        model._profiles_at = lru_cache(maxsize=3)(model._checked_profiles)
        model._read_grid()
        return model

    @property
    def box(self) -> Box:
        """The rows and columns of the plane that it reads."""
        rows, columns = self.plane.lon.shape
        return self.options.window.box if self.options.window else (0, rows, 0, columns)

    @property
    def _seeks_land(self) -> bool:
        """Whether currents that are always 0 may stand for land."""
        return self.options.mask is not False and not self.options.as_format_2

    def assume(self, words: str) -> None:
        """Record something that the files left open, for the result's attribute `assumed`."""
        self.files.findings.assume(words)

    @abstractmethod
    def _read_grid(self) -> None:
        """Read and check all that stays the same in time, and set `grid`."""

    @abstractmethod
    def _columns(self, record: int) -> Columns:
        """Return the layers' interfaces in one record. `columns` caches this."""

    @abstractmethod
    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a record's velocities along rows and along columns. They lie on the faces between
        cells, or at the centres of an A grid. A closed face or a dry cell may hold anything."""

    @abstractmethod
    def _named_k(self, name: str, record: int) -> Profiles:
        """Return K in one record, from the variable of that name."""

    @abstractmethod
    def _usual_k(self) -> str | None:
        """Return the file's own K: a variable's name, words if it is built from several, or
        None."""

    @property
    def changing(self) -> list[str]:
        """All the variables that a run reads at each record."""
        return list(dict.fromkeys(filter(self.files.find, (*self.inputs, self.k_words))))

    def digest(self, record: int) -> str:
        """Return a short hash of all that a run reads for one record, and of the grid."""
        digest = hashlib.sha256(self._grid_digest)
        for name in self.changing:
            digest.update(np.nan_to_num(self.files.values(name, record), nan=-1e30).tobytes())
        return digest.hexdigest()[:12]

    @cached_property
    def _grid_digest(self) -> bytes:
        """A hash of the grid's variables, and of the units of all that a run reads."""
        digest = hashlib.sha256()
        for name in filter(self.files.find, (*self.changing, *self.fixed)):
            attrs = attributes(self.files.arrays[name])
            digest.update(f"{attrs.get('units')} {attrs.get('standardname')}".encode())
        for name in self.fixed:
            given = self.files.values(name) if self.files.find(name) else self.files.attrs.get(name)
            digest.update(b"-" if given is None else np.nan_to_num(given, nan=-1e30).tobytes())
        return digest.digest()

    def check_map(self, widths: str) -> None:
        """Refuse a grid whose stated `widths`, or whose axes' sense, disagree with its longitudes
        and latitudes."""
        grid = self.grid
        if not grid.inside.any():
            return
        steps = grid_steps(grid.lon, grid.lat)
        for step, width in zip(steps, (grid.dx, grid.dy), strict=True):
            ratio = np.median(np.hypot(*step)[grid.inside] / width[grid.inside])
            if not 0.75 < ratio < 1.33:
                raise InputError(
                    f"{self.files.name}: its longitudes and latitudes are {ratio:.2g} times as "
                    f"far apart as {widths} say. A file that keeps only every few points cannot "
                    "be used."
                )
        self.require_right_handed(*steps)

    def require_right_handed(self, x: np.ndarray, y: np.ndarray) -> None:
        """Refuse a grid whose y is to the right of its x. Both are `grid_steps`."""
        if np.median((x[0] * y[1] - x[1] * y[0])[self.grid.wet]) < 0:
            raise InputError(
                f"{self.files.name}: its currents are along a grid whose y is to the right of its "
                "x, so an axis has been reversed, or the two swapped. Put them back as the model "
                "had them."
            )

    @cached_property
    def k_words(self) -> str:
        """The source of K: a variable's name, or else a description."""
        given = self.options.diffusivity
        if isinstance(given, Diffusivity):
            return f"{given.description}, with its end values beyond"
        if isinstance(given, float):
            return f"{given:g} m2/s"
        if found := given or self._usual_k():
            if given and not self.files.find(given):
                raise InputError(f"flow.vertical_diffusivity: {self.files.name} has no {given!r}")
            return found
        raise InputError(
            f"{self.files.name} has no vertical diffusivity. Set flow.vertical_diffusivity to a "
            "variable's name or to a number, or give a profile in a [diffusivity] section."
        )

    def profile_shape(self, records: tuple[int, int], sources: tuple[int, ...]) -> ProfileShape:
        """Return how K is tabulated between two records. `sources` are their columns."""
        return self._shape

    def profiles(
        self, records: tuple[int, int], shape: ProfileShape, period: int
    ) -> tuple[Profiles, Profiles]:
        """Return K at the start and at the end of one period between two records."""
        return self._profiles_at(records[0]), self._profiles_at(records[1])

    def warnings(self, records: list[int]) -> list[str]:
        """Return warnings about the records that a run uses."""
        return []

    def boundary_layer(self, record: int) -> BoundaryLayer | None:
        """Return the atmospheric boundary layer roughly and cheaply, if the files describe one."""
        return None

    @cached_property
    def _shape(self) -> ProfileShape:
        z, columns = self._unchecked_profiles(0).z, self.columns(0)
        return ProfileShape(len(z), z is columns.unstretched or z is columns.heights)

    @cached_property
    def _shared_profile(self) -> SharedProfile:
        assert isinstance(self.options.diffusivity, Diffusivity)
        return SharedProfile(self.options.diffusivity, self.columns(0).z, self.grid.air)

    def _unchecked_profiles(self, record: int) -> Profiles:
        """Return K in one record, from the case's profile or number, or else from the files."""
        given, columns = self.options.diffusivity, self.columns(record)
        if not isinstance(given, Diffusivity | float):
            return self._named_k(self.k_words, record)
        walls = self._walls * (1 if columns.stretch is None else columns.stretch)
        walls = walls if columns.heights is None else columns.heights[[0, -1]]
        if isinstance(given, Diffusivity) and given.bottom is not None:
            return self._shared_profile.between(*walls)
        # K is straight, but the air's density is not.
        nodes, z = (None, columns.z) if self.grid.air else (self._walls, walls)
        k = np.full((len(z), 1, 1), given) if isinstance(given, float) else given._curve(z)
        return columns.with_k(nodes, k)

    @cached_property
    def _walls(self) -> np.ndarray:
        """The unstretched floor and top of each column."""
        return self.columns(0).unstretched[[0, -1]]

    def _checked_profiles(self, record: int) -> Profiles:
        return self.checked(record, self._unchecked_profiles(record))

    def checked(self, record: int, profiles: Profiles) -> Profiles:
        """Refuse a K that is impossible in the fluid. Elsewhere K may be anything."""
        k = profiles.k
        if ((k.min(axis=0) >= 0) & (k.max(axis=0) < LARGEST_K) | ~self.grid.inside).all():
            return replace(profiles, k=k.astype(np.float32, copy=False))
        needed = self.grid.inside & (np.arange(len(k))[:, None, None] >= profiles.first)
        holds, k = np.broadcast_arrays(~needed | ((k >= 0) & (k < LARGEST_K)), k)
        # A K within the layers has one node more at the floor, which repeats the next.
        own = slice(1, None) if len(k) == self.grid.layers + 2 and not holds[1:].all() else np.s_[:]
        self.require(record, "K", k[own], holds[own], "not a diffusivity")
        return replace(profiles, k=k.astype(np.float32))

    def require(
        self, record: int, name: str, values: np.ndarray, holds: np.ndarray | np.bool_, cause: str
    ) -> None:
        """Refuse a record's values unless a condition `holds` everywhere, and say where it
        fails."""
        if not holds.all():
            index = np.unravel_index(np.argmin(holds), holds.shape)
            row, column = (int(each) - self.grid.padded for each in index[-2:])
            layer = self.grid.in_file[min(int(index[0]), self.grid.layers - 1)]
            raise InputError(
                f"{self.files.where(record)}: {name} is {values[index]:g} in the fluid, at "
                f"{f'layer {layer}, ' if holds.ndim == 3 else ''}row {row}, column {column}, "
                f"which is {cause}"
            )

    @property
    def fastest(self) -> float:
        """The speed from which on a velocity is taken for a fill value."""
        return _FASTEST_AIR if self.grid.air else _FASTEST_WATER

    def require_speed(self, record: int, axis: int, values: np.ndarray, wet: np.ndarray) -> None:
        """Refuse a velocity in the fluid that is missing or impossibly fast."""
        holds = ~wet | (np.abs(values) < self.fastest)
        self.require(record, self.velocities[axis], values, holds, "no velocity")


def with_halo(values: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return a field with a halo that repeats its edge, or wraps round a periodic grid."""
    none = [(0, 0)] * (values.ndim - 2)
    values = np.pad(values, [*none, (1, 1), (0, 0)], "edge")
    return np.pad(values, [*none, (0, 0), (1, 1)], "wrap" if periodic else "edge")


def centres_with_halo(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres' longitudes and latitudes, with a halo that is extrapolated from them."""
    lon = np.unwrap(np.unwrap(lon, axis=1, period=360), axis=0, period=360)
    lon, lat = (np.pad(each, 1, "reflect", reflect_type="odd") for each in (lon, lat))
    return lon, lat


def staggered_plane(files: Files, lon: np.ndarray, lat: np.ndarray, names: list[str]) -> Plane:
    """Return the plane of a C grid, from some variables of which the first has its layers."""
    dims: tuple[dict[str, int], dict[str, int]] = {}, {}
    for array in (files.variable(name) for name in names if files.find(name)):
        for own, dim, size in zip(dims, array.dims[-2:], lon.shape, strict=False):
            own[str(dim)] = array.sizes[dim] - size
    return Plane(lon, lat, files.variable(names[0], 0).shape[0], dims)


def grid_steps(lon: np.ndarray, lat: np.ndarray) -> list[np.ndarray]:
    """Return one cell's step along a row and along a column, each in metres east and north."""
    steps = []
    for axis in (1, 0):
        east = np.gradient(np.unwrap(lon, axis=axis, period=360), axis=axis)
        steps.append(
            np.array(east_and_north(east, np.gradient(lat, axis=axis), lat.clip(-89.999, 89.999)))
        )
    return steps
