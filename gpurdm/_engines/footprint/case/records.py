"""Each record's surface layer, and the flags that say why one is doubtful or cannot be run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpurdm._errors import InputError, warn
from gpurdm._readers.stamps import Stamps

from .. import profiles
from .schema import SMOOTHEST, TYPED, TowerSection
from .tower_file import TowerFile

# In the order of their bits, which results store.
NOT_RUN = {
    "missing_value": "a needed value is missing",
    "unreadable_row": "the row is cut short, or has text for a number",
    "calm": "u* is under 0.05 m/s",
    "impossible_value": "a value is out of all range",
    "impossible_turbulence": "sigma_u and sigma_w are too small to carry the stress",
    "no_roughness_fits": "no z0 gives the measured wind",
    "sensor_below_roughness": "a sensor is below z0 + d",
}
DOUBTFUL = {
    "weak_turbulence": "u* is under 0.15 m/s",
    "extreme_stability": "abs(L) is under 2 m",
    "odd_sigma_w": "sigma_w is so large that C0 is over 10",
    "odd_roughness": "z0 is under 0.01 mm, or large beside the height",
    "assumed_sigma": "a sigma is missing, and has its usual value",
}
FLAGS = NOT_RUN | DOUBTFUL
_USUAL = {"u": 2.5, "v": 2.0, "w": 1.25}  # sigma over u*, at the ground


@dataclass(frozen=True, eq=False)
class Records:
    friction_velocity: np.ndarray
    inverse_length: np.ndarray
    direction: np.ndarray
    z0: np.ndarray
    ratios: dict[str, np.ndarray]  # sigma over u* at the ground, by component
    flag: np.ndarray
    stamps: Stamps | None
    read: str
    assumed: list[str]

    @property
    def usable(self) -> np.ndarray:
        return self.flag % 2 ** len(NOT_RUN) == 0


def counted(flag: np.ndarray, kinds: dict[str, str]) -> str:
    """How many records have each of these flags, in words."""
    counts = {name: int((flag >> bit & 1).sum()) for bit, name in enumerate(FLAGS)}
    return "; ".join(
        f"in {counts[name]:,}, {words}" for name, words in kinds.items() if counts[name]
    )


class _Typed:
    """Stands in for a TowerFile."""

    name = "[tower]"

    def __init__(self, tower: TowerSection) -> None:
        given = {
            key: getattr(tower, key) for key in (*TYPED, "roughness_length") if getattr(tower, key)
        }
        count = max(map(len, given.values()), default=1)
        if uneven := [key for key, values in given.items() if len(values) not in (1, count)]:
            raise InputError(
                f"tower.{uneven[0]} has {len(given[uneven[0]])} values, but another key has {count}"
            )
        self._given = {key: np.broadcast_to(values, count) for key, values in given.items()}
        self.damaged = self.unreadable = np.zeros(count, bool)
        self.used: dict[str, str] = {}

    def values(self, quantity: str, only_if_clear: bool = False) -> np.ndarray | None:
        return self._given.get(quantity)

    def is_named(self, quantity: str) -> bool:
        return False

    def lack(self, *quantities: str) -> InputError:
        return InputError(f"tower.{quantities[0]} is missing. Give it, or the tower's file.")

    def stamps(self) -> None:
        return None


def make_records(tower: TowerSection, folder: Path, lowest: tuple[str, float]) -> Records:
    """`lowest` is the name and the height above d of the lowest sensor."""
    typed = [key for key in TYPED if getattr(tower, key)]
    if tower.file is not None and typed:
        raise InputError(f"[tower] takes a file or typed records, but has file and {typed[0]}")
    if tower.file is None and tower.columns:
        raise InputError("tower.columns goes with tower.file")
    source = (
        _Typed(tower) if tower.file is None else TowerFile(tower.file, folder, tower.columns or {})
    )
    with np.errstate(all="ignore"):  # a rough record's NaN is flagged
        records = _Reading(tower, source).records(lowest)
    if not records.usable.any():
        count = len(records.flag)
        raise InputError(
            f"{source.name} has no usable row. Of {count:,}: {counted(records.flag, NOT_RUN)}."
        )
    return records


class _Reading:
    def __init__(self, tower: TowerSection, source: TowerFile | _Typed) -> None:
        self.tower, self.source = tower, source
        self.assumed: list[str] = []
        self.flags = {name: np.zeros(len(source.damaged), bool) for name in FLAGS}

    def height(self, use: str) -> float:
        if self.tower.height is None:
            raise InputError(f"tower.height is missing: the sonic's height is needed {use}")
        return self.tower.height - self.tower.displacement_height

    def needed(self, quantity: str, low: float, high: float, *instead: str) -> np.ndarray:
        if (values := self.source.values(quantity)) is None:
            raise self.source.lack(*instead or [quantity])
        self.flags["missing_value"] |= np.isnan(values)
        self.flags["impossible_value"] |= (values < low) | (values > high)
        return values

    def records(self, lowest: tuple[str, float]) -> Records:
        flags, source = self.flags, self.source
        speed = self.needed("friction_velocity", 0, 10)
        direction = self.needed("wind_direction", -180, 360)
        inverse = self.inverse_length(speed)
        flags["calm"] |= (speed >= 0) & (speed < 0.05)
        flags["impossible_value"] |= (np.abs(inverse) > 100) & ~flags["calm"]
        sound = ~(flags["missing_value"] | flags["impossible_value"] | flags["calm"])
        ratios = {axis: self.ratio(axis, speed, inverse, sound) for axis in "uvw"}
        sound &= ~flags["impossible_value"]
        flags["impossible_turbulence"] |= sound & (ratios["u"] * ratios["w"] < 1.02)
        z0 = self.roughness(speed, inverse, sound, lowest)
        flags["unreadable_row"] |= source.damaged | source.unreadable
        flags["missing_value"] &= ~flags["unreadable_row"]
        flags["weak_turbulence"] |= speed < 0.15
        flags["extreme_stability"] |= np.abs(inverse) > 0.5
        flags["odd_sigma_w"] |= (profiles.kolmogorov(ratios["w"]) > 10) & (ratios["w"] > 1)
        usable = ~np.any([flags[name] for name in NOT_RUN], axis=0)
        flag = sum(
            (flags[name] & (usable | (name in NOT_RUN))) << bit for bit, name in enumerate(FLAGS)
        )
        self.check_height(inverse[usable], usable)
        used = ", ".join(f"{key} from {heading}" for key, heading in source.used.items())
        read = (
            f"{len(speed):,} from {Path(source.name).name}: {used}"
            if used
            else f"{len(speed):,}, typed in"
        )
        return Records(
            speed,
            inverse,
            direction,
            z0,
            ratios,
            np.asarray(flag, np.int16),
            source.stamps(),
            read,
            self.assumed,
        )

    def inverse_length(self, speed: np.ndarray) -> np.ndarray:
        source, every = self.source, (-np.inf, np.inf)
        ways = ["obukhov_length", "stability", "heat_flux"]
        way = next(filter(source.is_named, ways), None)
        way = way or next((each for each in ways if source.values(each) is not None), ways[0])
        if way == "obukhov_length":
            return 1 / self.needed(way, *every, *ways)
        if way == "stability":
            return self.needed(way, *every) / self.height("to find L from z / L")
        heat = self.needed(way, -1000, 2000)
        self.assumed.append("L is from the heat flux, for dry air")
        # With the density p / (R T), the temperature cancels.
        return -profiles.KARMAN * 9.81 * 287.05 * heat / (1004.7 * self.pressure() * speed**3)

    def pressure(self) -> np.ndarray | float:
        if self.source.values("air_pressure") is None:
            self.assumed.append("the pressure is 101.3 kPa")
            return 101_325.0
        values = self.needed("air_pressure", 0, np.inf)
        # The ranges of kPa, hPa and Pa do not overlap.
        values = values * np.select([values < 200, values < 2000], [1e3, 1e2], 1)
        self.flags["impossible_value"] |= (values < 3e4) | (values > 1.2e5)
        return values

    def ratio(
        self, axis: str, speed: np.ndarray, inverse: np.ndarray, sound: np.ndarray
    ) -> np.ndarray:
        source, variance = self.source, f"{axis}_variance"
        sigma = None if source.is_named(variance) else source.values(f"sigma_{axis}")
        if sigma is None and (squares := source.values(variance)) is not None:
            sigma = np.sign(squares) * np.sqrt(np.abs(squares))
        if sigma is None:
            self.assumed.append(
                f"sigma_{axis} is {_USUAL[axis]:g} u*{' at the ground' * (axis == 'w')}"
            )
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
        flags, given = self.flags, self.tower.roughness_length
        if given:
            if len(given) not in (1, len(speed)):
                raise InputError(
                    f"tower.roughness_length has {len(given)} values, for {len(speed)} records"
                )
            if lowest[1] <= min(given):
                d = self.tower.displacement_height
                raise InputError(
                    f"the sensor {lowest[0]!r}, at {lowest[1] + d:g} m, is not above z0 + d = "
                    f"{min(given) + d:g} m"
                )
            z0 = np.broadcast_to(given, len(speed))
            flags["odd_roughness"] |= z0 > lowest[1] / 2
        elif self.source.is_named("roughness_length"):
            z0 = self.needed("roughness_length", SMOOTHEST, 50)
        else:
            if self.source.values("wind_speed") is None:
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

    def check_height(self, inverse: np.ndarray, usable: np.ndarray) -> None:
        """A file with both L and z / L tells the height that it was made with."""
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
