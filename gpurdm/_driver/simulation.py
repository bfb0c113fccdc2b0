"""What the driver asks of an engine for one case, and what it lends to the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from .._backends.job import Kernel
from .._execution.pools import Pool
from .stages import Stages
from .state import RunState, Saved

if TYPE_CHECKING:
    import xarray as xr
    from tqdm import tqdm

State = TypeVar("State", bound=RunState)


class Settings(Protocol):
    """The part of an engine's problem that the driver reads."""

    @property
    def particles(self) -> int:
        """The number to run, or with a `target_error` the most."""

    @property
    def target_error(self) -> float | None: ...

    @property
    def case_json(self) -> dict[str, Any]:
        """The case as JSON values, with its defaults and its seed."""


Problem = TypeVar("Problem", bound=Settings)


@dataclass(frozen=True)
class Needs:
    """What a case needs before it can run."""

    kernel: Kernel
    cells: int  # of its result
    memory: int  # bytes


@dataclass(frozen=True)
class Verdict:
    """The largest error of the steps that was seen, in the units of `tolerance`, and a warning if
    an error is proved to exceed the tolerance."""

    error: float = 0.0
    warning: str | None = None

    @staticmethod
    def worst(*verdicts: "Verdict") -> "Verdict":
        return max(verdicts, key=lambda each: (bool(each.warning), each.error))


@dataclass(frozen=True, eq=False)
class Runner:
    """The workers and the progress bars of a run."""

    pool: Pool
    make_bar: Callable[..., "tqdm"]  # for a trial, which is not a part of the result
    bar: "tqdm"  # of the run's own particles
    save_if_due: Callable[[], None]  # to be called after each piece of counting


class Simulation(ABC, Generic[State]):
    """One case of one engine. Making it refuses whatever is wrong with the case itself.

    The driver calls the methods in the order in which they stand here. `count`, `relative_errors`
    and `shorten_steps` take turns until the run has enough particles, at steps that are short
    enough.
    """

    problem: Settings
    state: State
    axes: Mapping[str, Any]  # cases with equal axes can share a result

    stages: Stages
    most_restarts = 0
    releases_anything = True
    inherited_format = 0  # whose particles a run may take over
    must_resume = False  # whether that format left some in mid-course
    can_always_save = False  # whether the state may be saved at any interruption
    bar_style: Mapping[str, Any] = {}

    def adopt(self, saved: Saved) -> list[str]:
        """Return the sections in which the case differs from a checkpoint's. If an earlier release
        began the checkpoint, the case is first read again as that release read it."""
        return saved.differences(self.identity)

    @property
    def identity(self) -> dict[str, Any]:
        """The part of the case's JSON that a checkpoint must share."""
        return self.problem.case_json

    @abstractmethod
    def prepare(self, saved: Saved | None) -> Needs:
        """Set `state`, from a checkpoint or afresh, and refuse all else that can be refused."""

    def identify_inputs(self) -> None:
        """Note in the state what a case's JSON leaves out of its inputs, or raise a `Mismatch` if
        the state is from others. Only a run with a checkpoint does this."""

    def choose_steps(self, runner: Runner) -> None:
        """Put into the state the steps that keep the tolerance, as trials find them."""
        raise NotImplementedError

    @property
    def goals(self) -> np.ndarray:
        """The number of particles that each part of the result is to reach. Most results are one
        part, and then an earlier format's particles count too."""
        return np.array([self.state.inherited + self.state.begun])

    @abstractmethod
    def count(self, goals: np.ndarray, runner: Runner) -> None:
        """Run the particles that each part still lacks of its goal."""

    @abstractmethod
    def relative_errors(self) -> np.ndarray:
        """Return each part's standard error over its value, or infinity if it has no value."""

    @property
    def reviews_steps(self) -> bool:
        """Whether `shorten_steps` is worth asking before the last stage."""
        return False

    def shorten_steps(self, runner: Runner) -> bool:
        """Return whether the run must start again because its steps have proved too long.

        Before it returns True, an engine stores shorter steps in the state and discards the
        particles that it has counted.
        """
        return False

    def store(self) -> None:
        """Bring the state up to date, before it is saved."""

    @abstractmethod
    def check_steps(self, runner: Runner) -> Verdict:
        """Return the error of the steps in the finished run."""

    @abstractmethod
    def warnings(self) -> Iterator[str | None]:
        """Yield the warnings that come from the engine's own physics."""

    @abstractmethod
    def dataset(self, attrs: dict[str, Any]) -> "xr.Dataset":
        """Return the result, with the driver's attributes among its own."""

    def close(self, pool: Pool | None = None) -> None:
        """Let go of any files and tables, in this process and in the pool's."""


def with_seed(problem: Problem, seed: int) -> Problem:
    """Return an engine's problem with another seed, such as a checkpoint's."""
    return replace(problem, seed=seed, case_json=problem.case_json | {"seed": seed})  # type: ignore[type-var]


def unreleased_warning(outputs: np.ndarray) -> str | None:
    """Return a warning if there are outputs by which no particle had been released."""
    if not len(outputs):
        return None
    advice = "use more particles"
    return f"no particle was released by the output at {outputs[0]:g}, which is NaN: {advice}"
