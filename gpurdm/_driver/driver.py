"""Takes one case from the choice of its steps to its checked result."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends.job import Kernel
from .._errors import InputError, warn
from .._execution.pools import Pool
from .._memory import free_memory
from .checkpoint import Checkpoint
from .simulation import Runner, Simulation, Verdict
from .stages import Aim
from .state import Mismatch, Saved

if TYPE_CHECKING:
    import xarray as xr
    from tqdm import tqdm

_BAR: dict[str, Any] = {"unit": " particles", "unit_scale": True, "delay": 2, "leave": False}
_BAR["position"] = 0  # the run's own bar waits unseen while the trials show theirs


class Driver:
    """Runs one case of any engine.

    Making a driver raises every error that can be found in advance, so that a batch of cases fails
    before any has run. `folder` is where the run keeps its checkpoint. A case that gave no seed
    takes the checkpoint's.
    """

    def __init__(self, simulation: Simulation, folder: Path | None, seed_given: bool) -> None:
        self._simulation, problem = simulation, simulation.problem
        self._checkpoint = Checkpoint(folder) if folder else None
        try:
            saved = self._read(self._checkpoint, seed_given) if self._checkpoint else None
            self._needs = needs = simulation.prepare(saved)
            if (held := simulation.state.inherited + simulation.state.begun) > problem.particles:
                raise Mismatch(
                    f"already holds particles up to number {held:,}, more than the "
                    f"{problem.particles:,} particles asked for"
                )
            if self._checkpoint:
                simulation.identify_inputs()
        except Mismatch as reason:
            raise self._refusal(reason) from None
        finally:
            simulation.close()
        if needs.memory > 1e8 and needs.memory > (free := free_memory()):
            raise InputError(
                f"output: a grid of {needs.cells:,} cells needs over {needs.memory / 1e9:.2g} GB "
                f"of memory, and {max(free, 0) / 1e9:.2g} GB is free. Use fewer bins or times."
            )

    def _read(self, checkpoint: Checkpoint, seed_given: bool) -> Saved | None:
        """Return what a checkpoint holds, once that is seen to be of this case."""
        simulation, seed = self._simulation, self._simulation.problem.case_json["seed"]
        if saved := checkpoint.read():
            changed = simulation.adopt(saved)
            if changed := changed + ["seed"] * (seed_given and seed != saved.header["seed"]):
                raise Mismatch(f"belongs to another case: it differs in {', '.join(changed)}")
        checkpoint.case_json = simulation.identity
        return saved

    def _refusal(self, reason: Mismatch) -> InputError:
        assert self._checkpoint
        return InputError(
            f"checkpoint {self._checkpoint.path} {reason}. It is left as it was; use another "
            "folder to start afresh."
        )

    def run(
        self, make_pool: Callable[[Kernel], Pool], progress: bool | None, label: str = ""
    ) -> "xr.Dataset":
        """Return the result. `progress` says whether to show bars; by default a terminal does."""

        def make_bar(**options: object) -> "tqdm":
            from tqdm import tqdm

            hidden = None if progress is None else not progress
            return tqdm(**_BAR | {"disable": hidden, "desc": label} | options)

        with contextlib.closing(make_pool(self._needs.kernel)) as pool:
            try:
                with make_bar(total=0, **self._simulation.bar_style) as bar:
                    runner = Runner(pool, make_bar, bar, partial(self._save_if_due, pool.backend))
                    self._count(runner)
                return self._result(runner)
            except Mismatch as reason:
                raise self._refusal(reason) from None
            except MemoryError:
                if not self._needs.cells:
                    raise
                raise MemoryError(
                    f"out of memory, with a grid of {self._needs.cells:,} cells. Use fewer bins or "
                    "threads"
                ) from None
            finally:
                self._simulation.close(pool)

    def _count(self, runner: Runner) -> None:
        """Choose the steps and run the particles, again from the start if the steps must shrink."""
        simulation, state, checkpoint = self._simulation, self._simulation.state, self._checkpoint
        if not simulation.releases_anything or self._has_inherited_enough():
            return
        if not state.has_steps:
            simulation.choose_steps(runner)
        if checkpoint:
            checkpoint.begin(state)
        finished = False
        try:
            while not (finished := self._go_through_the_stages(runner)):
                state.restarts += 1
        finally:
            if checkpoint and (finished or simulation.can_always_save):
                simulation.store()
                checkpoint.save(state)

    def _has_inherited_enough(self) -> bool:
        """Return whether the finished run of an earlier format already is the answer."""
        simulation, problem = self._simulation, self._simulation.problem
        if not simulation.state.inherited or simulation.state.has_steps or simulation.must_resume:
            return False
        return simulation.state.inherited >= problem.particles or bool(
            problem.target_error and simulation.relative_errors().max() <= problem.target_error
        )

    def _go_through_the_stages(self, runner: Runner) -> bool:
        """Run particles stage by stage. Return False if the steps were shortened, so that the run
        must start again."""
        simulation = self._simulation
        problem, state = simulation.problem, simulation.state

        def restarts() -> bool:
            return state.restarts < simulation.most_restarts and simulation.shorten_steps(runner)

        aim = Aim(
            problem.particles,
            problem.target_error,
            state.inherited,
            simulation.reviews_steps and state.restarts < simulation.most_restarts,
            partial(getattr, simulation, "goals"),
            simulation.relative_errors,
        )
        for goals, review in simulation.stages(aim):
            simulation.count(goals, runner)
            if review and restarts():
                return False
        return not restarts()

    def _save_if_due(self, backend: str) -> None:
        if self._checkpoint:
            self._checkpoint.note_backend(self._simulation.state, backend)
            self._checkpoint.save_if_due(self._simulation.state, self._simulation.store)

    def _result(self, runner: Runner) -> "xr.Dataset":
        """Check the steps, give the run's warnings, and return the result."""
        simulation, state, verdict = self._simulation, self._simulation.state, Verdict()
        attrs = {"backend": runner.pool.backend, "hardware": runner.pool.description}
        error = 0.0
        if simulation.releases_anything:
            verdict, errors = simulation.check_steps(runner), simulation.relative_errors()
            if state.inherited:
                warn(
                    f"{state.inherited:,} of these {state.particles:,} particles come from a "
                    f"format {simulation.inherited_format} checkpoint, and keep the error of the "
                    "steps that they took. Use a new folder to start afresh.",
                    UserWarning,
                )
            messages = (
                verdict.warning or state.unmet_tolerance,
                *simulation.warnings(),
                self._shortfall(errors),
            )
            for message in filter(None, messages):
                warn(message)
            error = float(errors.max())
        found = {"particles": state.particles, "relative_error": error, "step_error": verdict.error}
        return simulation.dataset(found | attrs)

    def _shortfall(self, errors: np.ndarray) -> str | None:
        """Return a warning if the most particles did not meet the target."""
        problem = self._simulation.problem
        missed = errors[np.isfinite(errors) & (errors > (problem.target_error or np.inf))]
        if not len(missed):
            return None
        return (
            f"target_error = {problem.target_error:g} was not met: the relative error is "
            f"{'up to ' * (len(errors) > 1)}{missed.max():.2g} at the cap, max_particles = "
            f"{problem.particles:,}"
        )
