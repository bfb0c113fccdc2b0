"""A tower's case, as the driver runs it."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._case.load import RawCase
from gpurdm._driver.simulation import Needs, Runner, Simulation, Verdict, with_seed
from gpurdm._driver.stages import ProjectedStages
from gpurdm._driver.state import RunState, Saved
from gpurdm._errors import InputError, warn
from gpurdm._execution.ranges import LARGEST_RANGE
from gpurdm._execution.tally import Parts

from .accuracy import check_step
from .case.flags import DOUBTFUL, NOT_RUN, counted
from .case.resolve import FootprintProblem, resolve
from .counting import (
    block_size,
    choose_stride,
    count_block,
    drop_backward_flux,
    forward_share,
    make_sums,
)
from .numpy_reference import WORDS
from .packing import FootprintPlan
from .results.dataset import make_dataset
from .results.estimates import Sums

if TYPE_CHECKING:
    import xarray as xr

FIRST_JOB = 2**17  # trajectories; later jobs are sized by their time, which changes no sum
_JOB_SECONDS = 4.0
# The state's arrays of the trajectories behind the regions and the map, backward and then forward.
_PROGRESS = ("counted", "mapped"), ("crossed", "crossed_on_map")


@dataclass(eq=False)
class FootprintState(RunState):
    """The state of a tower's case.

    Its arrays have an item for each run: `counted` is the number of backward trajectories behind
    its regions' scores, `goal` the number that it is to reach, and `mapped` the number on the map.
    `crossed` and `crossed_on_map` count the forward ones.
    """

    map_goal: int = 0  # the map takes the same number of trajectories from every run
    trajectories: int = 0  # of all the runs, so that progress shows in the header
    stride: int = 0  # backward trajectories for each forward one; format 2 had no forward ones

    @property
    def counted(self) -> int:
        return self.under_way or 0

    @property
    def begun(self) -> int:
        return self.counted


class FootprintSimulation(Simulation[FootprintState]):
    """A tower's case.

    A run is one sensor in one record. Each run is a part of the result with its own number of
    trajectories, and the map is the last part.
    """

    problem: FootprintProblem
    # Few distinct goals keep the runs in large blocks.
    stages = ProjectedStages(first=2**14, last_empty=2**19, per_doubling=4)
    bar_style = {"unit": " trajectories"}  # noqa: RUF012

    def __init__(self, raw: RawCase) -> None:
        self._raw, self.problem = raw, (problem := resolve(raw))
        self.axes = problem.axes | {
            "records": np.arange(len(problem.records.flag)),
            "sensors": [sensor.name for sensor in problem.sensors],
            "regions": list(problem.regions) or [""],
        }

    def adopt(self, saved: Saved) -> list[str]:
        if (changed := super().adopt(saved)) != ["tower"]:
            return changed
        with contextlib.suppress(InputError):  # then that release cannot have run it
            if not saved.differences((earlier := resolve(self._raw, as_format_2=True)).case_json):
                self.problem = earlier
                warn(
                    "this checkpoint began in a release that misread the tower's file, and the run "
                    "keeps that reading. Use a new folder to start afresh."
                )
        return super().adopt(saved)

    def prepare(self, saved: Saved | None) -> Needs:
        self.state = state = (
            FootprintState.of(saved) if saved else FootprintState(self.problem.seed)
        )
        self.problem = problem = with_seed(self.problem, state.seed)
        self._plan, self._runs, self._job_size = FootprintPlan(problem), problem.runs, FIRST_JOB
        self._parts = Parts(
            regions=(len(self._runs), len(problem.regions), WORDS), map=(*problem.map_shape, WORDS)
        )
        for name in ("goal", *_PROGRESS[0], *_PROGRESS[1]):
            state.arrays.setdefault(name, np.zeros(len(self._runs), np.int64))
        memory = 30 * self._parts.size + 48 * self._plan.map_words
        return Needs(self._plan.kernel, self._parts.size // WORDS, memory)

    @property
    def goals(self) -> np.ndarray:
        return np.append(self.state.arrays["goal"], self.state.map_goal)

    def count(self, goals: np.ndarray, runner: Runner) -> None:
        state, bar = self.state, runner.bar
        words = (state.tally or state.start_tally(self._parts.size)).words
        self._sums, self._map = self._parts.of(words, "regions"), self._parts.of(words, "map")
        state.map_goal = int(goals[-1]) * bool(self.problem.axes)
        state.arrays["goal"] = np.maximum(goals[:-1], state.map_goal)
        if not state.stride and self._lacking(False).any():
            # A checkpoint of format 2 keeps its flux until it is given further trajectories.
            # Forward ones then catch up with it, so that it ends as a run that had begun today.
            state.stride = choose_stride(self.problem)
            drop_backward_flux(self.problem, self._sums, self._map)
        ways = (False, True) if state.stride else ()
        bar.total = bar.n + sum(int(self._lacking(forward).sum()) for forward in ways)
        for forward in ways:
            while self._lacking(forward).any():
                self._count_one_job(runner, forward)

    def _progress(self, forward: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """Return each run's trajectories of one kind for its regions and for the map, and then the
        goals of both."""
        state, arrays = self.state, self.state.arrays
        goal, map_goal = arrays["goal"], state.map_goal
        if forward:
            goal = forward_share(np.maximum(goal, arrays["counted"]), state.stride)
            map_goal = int(forward_share(map_goal, state.stride))
            if self.problem.deposition or not self.problem.regions:
                goal = np.full_like(goal, map_goal)
        done, mapped = (arrays[name] for name in _PROGRESS[forward])
        return done, mapped, goal, map_goal

    def _lacking(self, forward: bool) -> np.ndarray:
        """Return the number of trajectories of one kind that each run still lacks."""
        done, mapped, goal, map_goal = self._progress(forward)
        return np.maximum(goal - done, map_goal - mapped).clip(0)

    def _count_one_job(self, runner: Runner, forward: bool) -> None:
        """Follow more trajectories of the first run that lacks some, and of the runs that lack the
        same ones."""
        plan, state, pool, bar = self._plan, self.state, runner.pool, runner.bar
        done, mapped, goal, map_goal = self._progress(forward)
        lead = int(np.argmax(self._lacking(forward) > 0))
        on_map = bool(mapped[lead] < map_goal)
        first = int((mapped if on_map else done)[lead])
        scored = first == done[lead]
        end = int(
            min(
                map_goal if on_map else math.inf,
                (goal if scored else done)[lead],
                first + self._job_size,
            )
        )
        alike = np.flatnonzero((done == done[lead]) & (mapped == mapped[lead]) & (goal >= end))
        rows = alike[: block_size(plan, min(len(alike), self._job_size // (end - first)))]

        began, numbers = time.perf_counter(), range(first, end)
        sums, cells = count_block(
            plan,
            pool,
            self._runs[rows],
            numbers,
            bar.update,
            scored=scored,
            mapped=on_map,
            forward=forward,
        )
        if not forward:
            drop_backward_flux(self.problem, sums, cells)
        self._sums[rows] += sums
        if on_map:
            self._map += cells
        done[rows] = np.maximum(done[rows], end)
        mapped[rows] = end if on_map else mapped[rows]
        speed = len(rows) * (end - first) / (time.perf_counter() - began)
        self._job_size = int(
            np.clip(speed * _JOB_SECONDS, 1024, min(8 * self._job_size, LARGEST_RANGE))
        )
        state.under_way = int(state.arrays["counted"].max())
        state.trajectories = sum(int(state.arrays[name].sum()) for way in _PROGRESS for name in way)
        runner.save_if_due()

    def _found(self) -> tuple[Sums, Sums]:
        """Return the sums of the regions and of the map."""
        state = self.state
        counted = state.arrays["counted"]
        return make_sums(self.problem, state.stride, self._sums, counted, self._map, state.map_goal)

    def relative_errors(self) -> np.ndarray:
        """Return the relative error of each run's C/E, summed over the regions, and then the map's.

        A run that hardly sees a region is judged against a tenth of its sensor's largest C/E.
        """
        problem, (regions, cells) = self.problem, self._found()
        found = np.zeros(len(self._runs) + 1)
        if problem.axes:
            values, errors = cells.estimates()
            held = values[0].sum()
            found[-1] = errors[0][values[0] > 0].sum() / held if held else math.inf
        if problem.regions:
            values, errors = regions.estimates()
            held, error = (
                each.sum(axis=1).reshape(-1, len(problem.sensors))
                for each in (values[0], errors[0] * (values[0] > 0))
            )
            scale = np.maximum(held, held.max(axis=0) / 10)
            unseen = np.full(held.shape, np.inf)
            found[:-1] = np.divide(error, scale, unseen, where=scale > 0).ravel()
        return found

    def check_steps(self, runner: Runner) -> Verdict:
        return check_step(self.problem, self._found(), self.state.stride, runner)

    def warnings(self) -> Iterator[str | None]:
        records, errors = self.problem.records, self.relative_errors()
        total, flag = len(records.flag), records.flag
        if skipped := int((~records.usable).sum()):
            warn(
                f"{skipped:,} of {total:,} records were not run, and are NaN: "
                f"{counted(flag, NOT_RUN)}.",
                UserWarning,
            )
        if doubtful := int((flag[records.usable] > 0).sum()):
            yield (
                f"{doubtful:,} of {total:,} records were run but are doubtful: "
                f"{counted(flag, DOUBTFUL)}. See `flag`."
            )
        if np.isinf(errors[:-1]).all():
            yield (
                "no trajectory came down in any region. Are they upwind? The wind's direction is "
                "where it comes from."
            )
        if np.isinf(errors[-1]):
            yield (
                "no trajectory came down on the map. x is east and y north, in metres from the "
                "tower."
            )

    def dataset(self, attrs: dict[str, Any]) -> "xr.Dataset":
        problem = self.problem
        if problem.regions and not problem.target_error:  # a typical run's, and not the worst's
            attrs["relative_error"] = float(np.median(self.relative_errors()[:-1]))
        return make_dataset(problem, *self._found(), attrs)
