"""Finds each record's surface layer, its flags, and what was assumed in finding them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpurdm._errors import InputError, warn
from gpurdm._readers.stamps import Stamps

from .. import profiles
from .boundary_layer import outside_surface_layer, usual_depth
from .flags import BITS, FLAGS, NOT_RUN, counted
from .schema import DEEPEST, SMOOTHEST, TowerSection
from .sensors import Sensor
from .sources import FileRecords, TypedRecords

_USUAL = {"u": 2.5, "v": 2.0, "w": 1.25}  # sigma over u*, at the ground
_ANY = -np.inf, np.inf


@dataclass(frozen=True, eq=False)
class Records:
    """The surface layer in each of a tower's records. Each array has an item for each record."""

    friction_velocity: np.ndarray
    inverse_length: np.ndarray
    direction: np.ndarray
    z0: np.ndarray
    ratios: dict[str, np.ndarray]  # sigma over u* at the ground, by component
    lid: np.ndarray | None  # above d
    flag: np.ndarray
    stamps: Stamps | None
    read: str
    assumed: list[str]

    @property
    def usable(self) -> np.ndarray:
        """Whether each record is free of the flags that stop it from being run."""
        return self.flag & sum(BITS[name] for name in NOT_RUN) == 0


def make_table(
    tower: TowerSection, source: TypedRecords | FileRecords, sensors: list[Sensor]
) -> Records:
    """Return a tower's records, or refuse the case if none of them can be run."""
    with np.errstate(all="ignore"):  # a rough record's NaN is flagged
        records = _RecordReader(tower, source).records(sensors)
    if not records.usable.any():
        count = len(records.flag)
        raise InputError(
            f"{source.name} has no usable row. Of {count:,}: {counted(records.flag, NOT_RUN)}."
        )
    return records


class _RecordReader:
    """Derives the surface layer from whichever quantities a source of records has.

    Its methods collect the records' `flags` and the sentences of `assumed` as they go.
    """

    def __init__(self, tower: TowerSection, source: TypedRecords | FileRecords) -> None:
        self.tower, self.source = tower, source
        self.assumed = [] if "displacement_height" in tower.model_fields_set else ["d is 0"]
        self.flags = {name: np.zeros(source.count, bool) for name in FLAGS}

    def height(self, use: str) -> float:
        """Return the sonic anemometer's height above d. `use` says in an error why it is needed."""
        if self.tower.height is None:
            raise InputError(f"tower.height is missing: the sonic's height is needed {use}")
        return self.tower.height - self.tower.displacement_height

    def needed(
        self, quantity: str, low: float, high: float, rows: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return a quantity, and flag those of these rows in which it is missing or impossible."""
        if (values := self.source.values(quantity)) is None:
            raise self.source.lack(quantity)
        self.flags["missing_value"] |= rows & np.isnan(values)
        self.flags["impossible_value"] |= rows & ((values < low) | (values > high))
        return values

    def per_record(self, key: str) -> np.ndarray:
        """Return a key's number or list, for each record."""
        given, count = getattr(self.tower, key), self.source.count
        if len(given) not in (1, count):
            raise InputError(f"tower.{key} has {len(given)} values, for {count} records")
        return np.broadcast_to(given, count)

    def alternatives(self, *quantities: str) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each of some equivalent quantities, with the records that take their value from it.

        A record takes the first quantity that its file has, but a quantity whose column the case
        names comes before the rest.
        """
        source, left = self.source, np.ones(self.source.count, bool)
        for quantity in sorted(quantities, key=lambda each: not source.is_named(each)):
            if source.is_named(quantity) and not source.holds(quantity).any():
                raise source.lack(quantity)
            if left.any() and (rows := left & source.holds(quantity)).any():
                left = left & ~rows
                yield quantity, rows

    def records(self, sensors: list[Sensor]) -> Records:
        """Read every quantity, set the flags, and return the records."""
        flags, source = self.flags, self.source
        speed = self.needed("friction_velocity", 0, 10)
        direction = self.direction()
        inverse = self.inverse_length(speed)
        flags["calm"] |= (speed >= 0) & (speed < 0.05)
        flags["impossible_value"] |= (np.abs(inverse) > 100) & ~flags["calm"]
        sound = ~(flags["missing_value"] | flags["impossible_value"] | flags["calm"])
        ratios = {axis: self.ratio(axis, speed, inverse, sound) for axis in "uvw"}
        sound &= ~flags["impossible_value"]
        flags["impossible_turbulence"] |= sound & (ratios["u"] * ratios["w"] < 1.02)
        lowest = min(sensors, key=lambda each: each.points[:, 2].min())
        z0 = self.roughness(speed, inverse, sound, (lowest.name, lowest.points[:, 2].min()))
        highest = max(each.points[:, 2].max() for each in sensors)
        lid = self.lid(highest)
        flags["outside_surface_layer"] |= outside_surface_layer(
            max(highest, self.height("") if self.tower.height else 0),
            inverse,
            usual_depth(speed, inverse) if lid is None else lid,
        )
        flags["unreadable_row"] |= source.unreadable
        flags["rows_disagree"] |= source.disagree
        flags["missing_value"] &= ~flags["unreadable_row"]
        flags["weak_turbulence"] |= speed < 0.15
        flags["extreme_stability"] |= np.abs(inverse) > 0.5
        flags["odd_sigma_w"] |= (profiles.kolmogorov(ratios["w"]) > 10) & (ratios["w"] > 1)
        usable = ~np.any([flags[name] for name in NOT_RUN], axis=0)
        flag = sum((flags[name] & (usable | (name in NOT_RUN))) * BITS[name] for name in FLAGS)
        self.check_height(inverse[usable], usable)
        return Records(
            *(speed, inverse, direction, z0, ratios, lid),
            flag=np.asarray(flag, np.int32),
            stamps=source.stamps,
            read=source.read,
            assumed=list(dict.fromkeys(self.assumed + source.assumed)),
        )

    def direction(self) -> np.ndarray:
        """Return the wind's direction in degrees, and warn if the values look like radians."""
        values = self.needed("wind_direction", -180, 360)
        self.assumed.append("the wind's direction is from the north of x and y")
        known = np.unique(values[np.isfinite(values)])
        if len(known) >= 10 and np.abs(known).max() <= 2 * np.pi:
            warn(
                f"{self.source.name}: no wind direction is over 6.3. They are taken as degrees; "
                "in a file, the unit (rad) after the heading marks radians."
            )
        return values

    def inverse_length(self, speed: np.ndarray) -> np.ndarray:
        """Return 1 / L, from the Obukhov length, from z / L, or from the heat flux."""
        ways = "obukhov_length", "stability", "heat_flux"
        inverse, served = np.full(len(speed), np.nan), np.zeros(len(speed), bool)
        for way, rows in self.alternatives(*ways):
            if way == "obukhov_length":
                found = 1 / self.needed(way, *_ANY, rows)
            elif way == "stability":
                height = self.height("to find L from z / L")
                found = self.needed(way, *_ANY, rows) / height
                self.assumed.append(f"L is from z / L, with z = {height:g} m")
            else:
                heat = self.needed(way, -1000, 2000, rows)
                self.assumed.append("L is from the heat flux, for dry air")
                # With the density p / (R T), the temperature cancels.
                carried = 1004.7 * self.pressure(rows) * speed**3
                found = -profiles.KARMAN * 9.81 * 287.05 * heat / carried
            inverse, served = np.where(rows, found, inverse), served | rows
        if not served.any():
            raise self.source.lack(*ways)
        self.flags["missing_value"] |= ~served
        return inverse

    def pressure(self, rows: np.ndarray) -> np.ndarray:
        """Return the air pressure in Pa, or the standard pressure where a file has none."""
        values, measured = np.full(len(rows), 101_325.0), rows & self.source.holds("air_pressure")
        if (rows & ~measured).any():
            self.assumed.append("the pressure is 101.3 kPa")
        if measured.any():
            values = np.where(measured, self.needed("air_pressure", 3e4, 1.2e5, measured), values)
        return values

    def sigma(self, axis: str, way: str) -> np.ndarray:
        """Return the standard deviation of a velocity component, from the quantity that `way`
        names.

        A negative variance gives a negative value, which is later flagged.
        """
        values = np.asarray(self.source.values(way))
        if way.endswith("variance"):
            return np.sign(values) * np.sqrt(np.abs(values))
        if way != "sigma_x":
            return values
        # Turning the axes into the wind would need their covariance, but it keeps the sum.
        self.assumed.append(
            "sigma_u and sigma_v are as 2.5 to 2, and share the variance along the sonic's axes"
        )
        both = np.sign(values) * np.hypot(values, np.asarray(self.source.values("sigma_y")))
        return both * _USUAL[axis] / np.hypot(_USUAL["u"], _USUAL["v"])

    def ratio(
        self, axis: str, speed: np.ndarray, inverse: np.ndarray, sound: np.ndarray
    ) -> np.ndarray:
        """Return a component's sigma / u* at the ground, or its usual value where it is missing.

        `sound` marks the records that no earlier check has rejected.
        """
        ways = [f"sigma_{axis}", f"{axis}_variance"]
        ways += ["sigma_x"] * bool(axis != "w" and self.source.holds("sigma_y").any())
        sigma = np.full(len(speed), np.nan)
        for way, rows in (found := list(self.alternatives(*ways))):
            sigma = np.where(rows, self.sigma(axis, way), sigma)
            if axis != "w" and way != "sigma_x" and isinstance(self.source, FileRecords):
                self.assumed.append("u and v are along and across the mean wind")
        if not found or (sound & np.isnan(sigma)).any():
            words = f"sigma_{axis} is {_USUAL[axis]:g} u*{' at the ground' * (axis == 'w')}"
            self.assumed.append(words + " where it is missing" * bool(found))
        if not found:
            return np.full(len(speed), _USUAL[axis])
        ratio = sigma / speed
        if axis == "w" and (inverse < 0).any():
            ratio = ratio / profiles.sigma_growth(self.height("with sigma_w"), inverse)
        self.flags["impossible_value"] |= sound & (
            (ratio < 0.1) | (ratio > (10 if axis == "w" else 100))
        )
        self.flags["assumed_sigma"] |= np.isnan(sigma)
        return np.where(np.isnan(sigma), _USUAL[axis], ratio)

    def roughness(
        self, speed: np.ndarray, inverse: np.ndarray, sound: np.ndarray, lowest: tuple[str, float]
    ) -> np.ndarray:
        """Return z0, as given or else solved from the wind speed.

        `lowest` is the name of the lowest sensor, and its height above d.
        """
        flags, given = self.flags, self.tower.roughness_length
        if given:
            z0 = self.per_record("roughness_length")
            if lowest[1] <= min(given):
                d = self.tower.displacement_height
                raise InputError(
                    f"the sensor {lowest[0]!r}, at {lowest[1] + d:g} m, is not above z0 + d = "
                    f"{min(given) + d:g} m"
                )
            flags["odd_roughness"] |= z0 > lowest[1] / 2
        elif self.source.is_named("roughness_length"):
            z0 = self.needed("roughness_length", SMOOTHEST, 50)
        else:
            if not self.source.holds("wind_speed").any():
                raise InputError(
                    f"tower.roughness_length is missing, and {self.source.name} has no wind_speed "
                    "to solve it from"
                )
            height = self.height("to solve z0 from the wind speed")
            z0 = profiles.roughness(height, self.needed("wind_speed", 0, 150) / speed, inverse)
            flags["no_roughness_fits"] |= sound & ((z0 < SMOOTHEST) | (z0 > height / 2))
            flags["odd_roughness"] |= (z0 < 1e-5) | (z0 > height / 5)
            self.assumed.append("z0 is solved from each record's wind speed")
        flags["sensor_below_roughness"] |= sound & ~flags["no_roughness_fits"] & (z0 >= lowest[1])
        return z0

    def lid(self, highest: float) -> np.ndarray | None:
        """Return the lid's height above d, and flag the records in which a sensor reaches it."""
        key, source = "boundary_layer_height", self.source
        if source.is_named(key):
            lid = self.needed(key, 0, DEEPEST)
        elif self.tower.boundary_layer_height:
            lid = self.per_record(key)
        else:
            unused = f' (for one, give {key} = "{source.unused_lid}")' if source.unused_lid else ""
            self.assumed.append(f"there is no lid{unused}")
            return None
        lid = lid - self.tower.displacement_height
        self.flags["sensor_above_lid"] |= lid <= highest
        return lid

    def check_height(self, inverse: np.ndarray, usable: np.ndarray) -> None:
        """Warn if the file was made with another z - d, as its L and z / L together tell."""
        stability = self.source.values("stability", only_if_clear=True)
        if stability is None or self.tower.height is None:
            return
        heights = (stability[usable] / inverse)[np.abs(stability[usable]) > 1e-3]
        given = self.height("")
        if len(heights) and abs((stated := np.median(heights)) / given - 1) > 0.1:
            warn(
                f"{self.source.name} was made with z - d = {stated:.3g} m, by its L and z / L, but "
                f"tower.height - tower.displacement_height is {given:g} m"
            )
