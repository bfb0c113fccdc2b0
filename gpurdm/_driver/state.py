"""Defines the state from which a run can resume."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter, ValidationError

from .._execution.tally import Tally

# These decide how many particles run, or nothing at all; none changes what a particle does.
_FREE_KEYS = ("particles", "target_error", "max_particles", "title", "seed")


class Mismatch(Exception):
    """A checkpoint does not fit its case. The message goes on from "the checkpoint ..."."""


@dataclass(frozen=True)
class Saved:
    """The contents of a checkpoint, in the format of the release that wrote it."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def format_version(self) -> int:
        return int(self.header["format_version"])

    def differences(self, case_json: dict[str, Any]) -> list[str]:
        """Return the sections in which a case's JSON differs from the saved one."""
        stored, own = self.header["case"], section_hashes(case_json)
        return [key for key in sorted(stored | own) if stored.get(key) != own.get(key)]


def section_hashes(case_json: dict[str, Any]) -> dict[str, str]:
    """Return a hash of each section of a case that changes what a particle does."""
    return {
        key: hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
        for key, value in case_json.items()
        if key not in _FREE_KEYS
    }


@dataclass(eq=False)
class RunState:
    """The state of a run. An engine adds its own fields in a subclass.

    A checkpoint's header holds every field as JSON. The `tally` and the engine's `arrays` are
    stored beside it.
    """

    seed: int
    backends: list[str] = field(default_factory=list)  # that have counted some of its particles
    restarts: int = 0  # used up, for shorter steps; an engine sets the most to forbid more
    unmet_tolerance: str | None = None  # a warning of errors that no affordable step would mend
    under_way: int | None = None  # particles past the tally's, which are kept in mid-course

    def __post_init__(self) -> None:
        self.tally: Tally | None = None
        self.arrays: dict[str, np.ndarray] = {}

    @classmethod
    def of(cls, saved: Saved) -> Self:
        """Return the state that a checkpoint holds, if that has today's fields."""
        try:
            state, arrays = TypeAdapter(cls).validate_python(saved.header), dict(saved.arrays)
        except ValidationError:
            raise Mismatch("has a header that no release of gpurdm wrote") from None
        words, carries = arrays.pop("words"), arrays.pop("carries")
        tally, state.arrays = state.start_tally(len(words)), arrays
        tally.words[:], tally.carries[: len(carries)] = words, carries
        tally.done = [(first, end) for first, end in saved.header["done"]]
        return state

    @property
    def header(self) -> dict[str, Any]:
        return asdict(self) | {"done": self.tally.done if self.tally else []}

    @property
    def has_steps(self) -> bool:
        """Whether the steps have been chosen, or need no choice."""
        return True

    @property
    def inherited(self) -> int:
        """The number of particles that an earlier format counted, with steps of its own."""
        return 0

    @property
    def counted(self) -> int:
        """The number of particles in today's tally."""
        return self.tally.particles if self.tally else 0

    @property
    def particles(self) -> int:
        return self.inherited + self.counted

    @property
    def begun(self) -> int:
        """The number of today's particles up to the last that has been started."""
        done = self.tally.done if self.tally else []
        return (done[-1][1] if done else 0) + (self.under_way or 0)

    def start_tally(self, size: int) -> Tally:
        self.tally = Tally.empty(size)
        return self.tally
