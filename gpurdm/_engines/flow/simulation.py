"""One flow's case, from the choice of its steps to its judged result."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._case.load import RawCase
from gpurdm._contract import Kernel
from gpurdm._errors import warn
from gpurdm._execution.checkpoint import Checkpoint, Progress
from gpurdm._execution.pools import Pool
from gpurdm._results.scores import relative_error
from gpurdm._results.wording import duration

from .accuracy import Gap, choose_division, largest_gap, trial_size
from .case.resolve import resolve
from .ensemble import FIRST_PATH, Ensemble, carry
from .plan import tables
from .plan.moves import make_moves
from .plan.packing import Plan
from .results.amounts import Amounts
from .results.dataset import make_dataset

if TYPE_CHECKING:
    import xarray as xr

BATCH = 2**24  # particles that go through the records together
_FIRST_STAGE, _LARGEST_CHECK = 2**16, 2**20
_MOST_RESTARTS = 2
_LARGE_CORRECTION = 0.2  # of the current
_BAR = {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"}


class FlowSimulation:
    def __init__(self, raw: RawCase) -> None:
        self.problem = problem = resolve(raw)
        output, self.record = problem.output, problem.record
        self.axes = {
            "times": output.times,
            "shape": problem.shape[: 3 * output.concentration],
        } | output.axes
        self.axes |= {
            "paths": output.paths,
            "names": [*problem.regions, *(each.name for each in problem.sources)],
        }

    def prepare(self, checkpoint: Checkpoint | None) -> tuple[Kernel, int, int]:
        self._checkpoint = checkpoint
        self._progress = progress = (checkpoint and checkpoint.saved) or Progress(self.problem.seed)
        self.problem = problem = replace(
            self.problem, seed=progress.seed, record=self.record | {"seed": progress.seed}
        )
        self._plan = Plan(problem, problem.output.concentration)
        self._trial_plan, self._moves = Plan(problem, True), make_moves(problem)
        if checkpoint and progress.facts.setdefault("flow", digest := self._digest()) != digest:
            raise checkpoint.refusal("belongs to other contents of flow.files")
        grid, size = problem.model.grid, np.dtype(problem.setting.precision).itemsize
        needed = 48 * problem.cells + (80 + 20 * size) * grid.wet.size * grid.layers
        return self._plan.kernel, problem.cells, needed + 14 * size * min(problem.particles, BATCH)

    def _digest(self) -> str:
        model, digest = self.problem.model, hashlib.sha256(self.problem.record_times.tobytes())
        for record in self.problem.records[:: len(self.problem.records) - 1]:
            digest.update(np.nan_to_num(model.files.values(model.velocities[0], record)).tobytes())
        return digest.hexdigest()

    def result(self, pool: Pool, make_bar: Callable[..., Any]) -> "xr.Dataset":
        self._pool, self._make_bar = pool, make_bar
        problem, facts = self.problem, self._progress.facts
        try:
            if "division" not in facts:
                steps = sum(move.steps for move in self._moves)
                division, left = (
                    (1.0, None)
                    if problem.dt
                    else choose_division(self._trial_plan, steps, self._carry)
                )
                facts |= {"division": division, "restarts": 0, "left": left and asdict(left)}
            while (
                (gap := self._count()).ratio > 1
                and not problem.dt
                and facts["restarts"] < _MOST_RESTARTS
            ):
                facts |= {
                    "division": facts["division"] * min(max(gap.ratio / 0.7, 2), 4),
                    "restarts": facts["restarts"] + 1,
                }
                self._progress.tally, self._progress.arrays = None, {}
        finally:
            tables.forget()
        amounts = Amounts(self._ensembles["main"], self._particles)
        error = self._relative_error(amounts)
        gap = max(gap, Gap(**facts["left"] or {}), key=lambda each: each.ratio)
        self._warn(gap, error, amounts)
        attrs: dict[str, Any] = {
            "particles": self._particles,
            "relative_error": error,
            "step_error": gap.ratio * problem.tolerance,
        }
        attrs |= {"backend": pool.backend, "hardware": pool.description}
        parts = [part for move in self._moves for part in move.parts(facts["division"])]
        paths = self._ensembles["paths"].paths if problem.output.paths else None
        return make_dataset(amounts, paths, parts, tables.Report(**facts["balance"]), attrs)

    @property
    def _particles(self) -> int:
        return self._progress.tally.particles if self._progress.tally else 0

    def _carry(self, ensembles: list[Ensemble], on_launch: Callable[[], object] = tuple) -> None:
        facts = self._progress.facts

        def note(reports: list[tables.Report]) -> None:
            known = [tables.Report(**facts["balance"])] if "balance" in facts else []
            facts["balance"] = asdict(max([*known, reports[-1]], key=lambda each: each.correction))
            on_launch()

        with self._make_bar(total=self._moves[-1].span[1] - self._moves[0].span[0], **_BAR) as bar:
            carry(ensembles, self._moves, self._pool, bar, note)

    def _count(self) -> Gap:
        """Runs the particles that are still lacking. Returns the error that a check of the steps
        shows."""
        progress, problem, checkpoint = self._progress, self.problem, self._checkpoint
        tally = progress.tally or progress.start_tally(0)
        self._ensembles = ensembles = self._make_ensembles()
        main = ensembles["main"]
        if checkpoint:
            checkpoint.begin(progress, self._pool.backend, tally.particles < problem.particles)

        def store() -> None:
            progress.facts["launches"] = sum(each.done for each in ensembles.values())
            progress.facts["under_way"] = None if main.state is None else main.state.shape[1]
            progress.arrays = {
                key: value
                for name, each in ensembles.items()
                for key, value in each.stored(name).items()
            }

        while (
            main.state is not None
            or (count := min(self._wanted(), tally.particles + BATCH) - tally.particles) > 0
        ):
            if main.state is None:
                main.begin(tally.particles, count)
            count = main.state.shape[1]  # type: ignore[union-attr]
            self._carry(
                list(ensembles.values()),
                partial(checkpoint.save_if_due, progress, store) if checkpoint else tuple,
            )
            tally.add(tally.words, tally.particles, count)
            if checkpoint:
                store()
                checkpoint.save(progress)
        if "check" not in ensembles:
            return Gap()
        check = Amounts(ensembles["check"], progress.facts["check"])
        gap = largest_gap(check, Amounts(main, tally.particles), tally.particles)
        # At first order, a step's error is twice its gap to half the step, and equals that to
        # twice it.
        return replace(gap, ratio=2 * gap.ratio, share=min(2 * gap.share, 1)) if problem.dt else gap

    def _make_ensembles(self) -> dict[str, Ensemble]:
        """The check is a smaller run at half a given dt, or at twice a chosen step."""
        problem, facts, arrays = self.problem, self._progress.facts, self._progress.arrays
        division, most = (
            facts["division"],
            _FIRST_STAGE * 4 if problem.target_error else problem.particles,
        )
        size = min(
            max(most // 8, min(most, trial_size(problem))) if problem.dt else most // 2,
            _LARGEST_CHECK,
        )
        facts.setdefault("check", size if problem.dt or size > 2 * trial_size(problem) else 0)
        ensembles = {"main": Ensemble(self._plan, problem.seed, division)}
        for name, seed, first, count, share in (
            ("check", problem.seed ^ 1, 0, facts["check"], 2 if problem.dt else 0.5),
            ("paths", problem.seed, FIRST_PATH, problem.output.paths, 1),
        ):
            if count:
                ensembles[name] = Ensemble(self._plan, seed, division * share)
                ensembles[name] = ensembles[name] if arrays else ensembles[name].begin(first, count)
        return {
            name: each.restore(name, arrays) if arrays else each for name, each in ensembles.items()
        }

    def _wanted(self) -> int:
        problem, have = self.problem, self._particles
        if not problem.target_error:
            return problem.particles
        if not have:
            return min(_FIRST_STAGE, problem.particles)
        shortfall = (
            self._relative_error(Amounts(self._ensembles["main"], have)) / problem.target_error
        )
        if shortfall <= 1 or (math.isinf(shortfall) and have > _LARGEST_CHECK):
            return have
        return min(math.ceil(have * min(1.1 * shortfall**2, 32)), problem.particles)

    def _relative_error(self, amounts: Amounts) -> float:
        problem = self.problem
        part = (
            "cells" if problem.output.concentration else "regions" if problem.regions else "terms"
        )
        found = {"concentration": amounts.dense(part)}
        if (
            problem.output.concentration
            and problem.material.deposition
            and not found["concentration"].value.any()
        ):
            found = {"deposition": amounts.dense("ground")}
        return relative_error(found)

    def _warn(self, gap: Gap, error: float, amounts: Amounts) -> None:
        problem, balance = self.problem, tables.Report(**self._progress.facts["balance"])
        if gap.ratio > 1:
            words = (
                f"{gap.name} is off by up to {gap.share:.1%} at t = "
                f"{duration(problem.output.times[gap.output])}"
            )
            if problem.dt:
                warn(
                    f"dt = {problem.dt:g} is too long: by halving it, {words}. Try dt = "
                    f"{problem.dt * 0.5 / min(gap.ratio, 50):.1g}, or leave dt out."
                )
            else:
                warn(
                    f"the steps did not converge: by halving them, {words}. Try wider cells, a "
                    "larger tolerance, or a short dt of your own."
                )
        if balance.correction > _LARGE_CORRECTION * balance.current and balance.correction > 1e-4:
            warn(
                "the flow's files do not conserve mass: balancing them changed the currents by "
                f"{balance.correction:.2g} m/s, against {balance.current:.2g} m/s in the files "
                "(rms). Output on the model's own grid, with all its levels, would need less."
            )
        if math.isinf(error):
            where = "on the output grid" if problem.output.concentration else "in any region"
            warn(f"no particle is {where} at any output; the mass budget shows where they went")
        elif problem.target_error and error > problem.target_error:
            warn(
                f"target_error = {problem.target_error:g} was not met: the relative error "
                f"is {error:.2g} at the cap, max_particles = {self._particles:,}"
            )
        if len(unseen := problem.output.times[np.isnan(amounts.dense("terms").value[:, 0])]):
            warn(
                f"no particle was released by the output at {unseen[0]:g}, which is NaN: use more "
                "particles"
            )
