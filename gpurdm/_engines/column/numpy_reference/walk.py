"""Takes a range of particles over every segment. The kernel's steps.h explains the two ways."""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.packing import constant
from gpurdm._mixing.grading import even_step, graded_step
from gpurdm._mixing.numpy_reference.profile import Profile, Stack
from gpurdm._mixing.numpy_reference.stepper import Stepper

from ..walk import Walk
from .particles import AGE, Particles, X, integrands, sink_rate
from .path import Scorer, stay_of
from .tally import tally_stop

_MOST_LOCAL_STEPS = constant("engines/column/local_steps.h", "MOST_LOCAL_STEPS")
_MOST_BECALMED = constant("engines/column/local_steps.h", "MOST_BECALMED")
_stack = lru_cache(maxsize=4)(Stack)


def walk_range(walk: Walk, first: int, count: int, words: np.ndarray) -> None:
    """Run particles `first` to `first + count - 1`, and add their tallies to `words`."""
    for number, segment in enumerate(walk.segments):
        if segment["releases"]:
            p = Particles(walk, first, count)
        # All these times count back from the stop.
        born, own_stop = segment["stop"] - p.birth, p.plane * segment["spread"]
        last_stop = segment["gap"] + p.plane * segment["gap_spread"]
        start = np.minimum(np.minimum(born, last_stop), segment["start"])
        end = np.maximum(own_stop, segment["end"])
        length = np.maximum(start - end, 0) * ~(p.landed | p.stalled)
        scorer = Scorer(walk, number, p, words) if segment["bin"] >= 0 else None
        if scorer:
            scorer.release(born - start, start - end)
        if length.any():
            mover = _Mover(walk, number, p, born - own_stop, end, end - own_stop, scorer)
            (mover.step_locally if walk.variant.local_steps else mover.step_to_stop)(length)
        if segment["row"] >= 0:
            tally_stop(walk, number, p, born - own_stop, words)


class _Mover:
    """Moves the particles over one segment."""

    def __init__(
        self,
        walk: Walk,
        number: int,
        particles: Particles,
        horizon: np.ndarray,
        end: np.ndarray,
        beyond: np.ndarray,
        scorer: Scorer | None,
    ) -> None:
        """Take each particle's age at its own stop (`horizon`), and how long its part of the
        segment ends before the segment's stop (`end`) and before its own (`beyond`)."""
        self.walk, self.number, self.segment = walk, number, walk.segments[number]
        self.particles, self.horizon, self.end, self.beyond = particles, horizon, end, beyond
        self.time_weight, self.scorer = np.zeros(len(end)), scorer
        self.stepper = Stepper(walk.variant.scheme, walk.ground_clearance)

    def step_to_stop(self, length: np.ndarray) -> None:
        """Take steps that end on the stop, as the kernel's steps.h does."""
        walk, p, scorer = self.walk, self.particles, self.scorer
        splits = walk.material.settling != 0 and not walk.variant.in_flight
        left, unmixed, unsummed, overhang = length.copy(), *np.zeros((3, len(length)))
        age, due = np.maximum(self.horizon - self.beyond - length, 0), np.zeros((3, len(length)))
        for taken, r in enumerate(self._draws()):
            who = np.flatnonzero(left + unmixed + unsummed + overhang + due[2] > 0)
            if not len(who):
                return
            dt, stay = np.zeros(len(who)), np.zeros((3, len(who)))
            if not scorer:
                dt = self._next_step(who, taken, length, left, age)
            elif not (splits and taken % 2):  # in between, the mixing catches up with the settling
                stay, began = due[:, who], age[who]
                usual = self._next_step(who, taken // (1 + splits), length, left, age)
                due[:, who] = stay_of(walk, p.plane[who], began, usual)
                dt, overhang[who] = overhang[who] + due[1, who], usual - due[1, who]
            mixing = dt / 2 + unmixed[who] if splits else dt
            self._fit(who, mixing, (self.end + left + overhang)[who] + (dt + mixing * splits) / 2)

            profile = self._profile(who)
            rates = integrands(walk, profile, p.z[who])
            if scorer and (scores := stay[2] > 0).any():
                at, ahead = who[scores], (rates * unsummed[who])[:, scores]
                scorer.place(at, taken, ahead, stay[:, scores], self._hidden(at))
            p.integrals[:, who] += rates * (unsummed[who] + mixing / 2)
            exposure = mixing * self._sink(who, p.z[who], mixing)
            p.threshold[who] -= exposure
            if walk.corrects_travel:
                travel = p.integrals[X, who] - p.first_x[who]
                mean = travel / np.maximum(p.integrals[AGE, who], 1e-30)
                excess = mixing * -np.expm1(-exposure) * (p.threshold[who] >= 0)
                p.integrals[X, who] += excess * (mean - rates[X])
            p.dt[who] = np.where(mixing > 0, mixing, p.dt[who])
            moved = self.stepper.step(profile, p.z[who], mixing, r[..., who], None)
            p.z[who] = np.where(mixing > 0, moved, p.z[who])
            lands = p.threshold[who] < 0
            p.integrals[:, who] += lands * rates * mixing * (p.landing_phase[who] - 0.5)
            unsummed[who] = mixing / 2 * ~lands
            if splits:
                rates = integrands(walk, profile, p.z[who])
                p.z[who], settled = self._settle(p.z[who], dt)
                settled &= ~lands & (dt > 0)
                p.integrals[:, who] += rates * (
                    unsummed[who] + settled * dt * (p.landing_phase[who] - 0.5)
                )
                lands |= settled
                unmixed[who], unsummed[who] = dt / 2 * ~lands, 0
            p.landed[who] |= lands
            for owed in (left, overhang, due[2]):
                owed[who] *= ~lands

    def _next_step(
        self, who: np.ndarray, n: int, length: np.ndarray, left: np.ndarray, age: np.ndarray
    ) -> np.ndarray:
        """Return the usual step n of the particles `who`, and move it from `left` to `age`."""
        if steps := int(self.segment["steps"]):
            dt = length[who] / steps * (left[who] > 0)
            left[who] = (steps - 1 - n) * dt
        else:
            to_go, horizon = (left + self.beyond)[who], self.horizon[who]
            coarseness = self.segment["coarseness"] * self.particles.stagger[who]
            times = self.walk.youngest / horizon, age[who] / horizon, to_go / horizon
            wanted = horizon * graded_step(coarseness, *times)
            dt = even_step(left[who], np.minimum(wanted, self.segment["longest"]))
            left[who] -= dt
        age[who] += dt
        return dt

    def _hidden(self, who: np.ndarray) -> np.ndarray:
        """Mark the particles that another step like their last would give to the floor's sink."""
        p = self.particles
        return self._sink(who, p.z[who], p.dt[who]) * p.dt[who] > p.threshold[who]

    def step_locally(self, length: np.ndarray) -> None:
        """Take steps whose length depends on the height, as the kernel's local_steps.h does."""
        walk, p, segment = self.walk, self.particles, self.segment
        going, left, becalmed = np.flatnonzero(length > 0), length.copy(), np.zeros(len(length))
        longest = np.full(len(length), segment["longest"])
        horizon = self.horizon * segment["slowness"]
        for group in range(_MOST_LOCAL_STEPS // self.stepper.steps_per_draw):
            if segment["coarseness"]:
                youngest = walk.youngest / self.horizon[going]
                age = p.integrals[AGE, going] / horizon[going]
                to_go = (left + self.beyond)[going] / self.horizon[going]
                fraction = graded_step(segment["coarseness"], youngest, age, to_go)
                longest[going] = np.minimum(horizon[going] * fraction, segment["longest"])
            self._fit(going, longest[going], (self.end + left)[going])
            dt = self._step_at(self._profile(going), p.z[going], longest[going])
            p.dt[going], p.wait[going] = dt, np.maximum(p.wait[going] + (dt - p.dt[going]) / 2, 0)

            stream = random.Stream(walk.seed, p.stream.particles[going])
            drawn = np.arange(len(going))
            draws = self.stepper.draw(stream, group, random.SEGMENT_STEP | self.number << 8)
            for step, r in enumerate(draws, group * self.stepper.steps_per_draw):
                on = self._sit_and_jump(going, step, r[..., drawn], left, longest, becalmed)
                going, drawn = going[on], drawn[on]
                if not len(going):
                    return
        p.stalled[going] = True

    def _sit_and_jump(
        self,
        at: np.ndarray,
        step: int,
        r: np.ndarray,
        left: np.ndarray,
        longest: np.ndarray,
        becalmed: np.ndarray,
    ) -> np.ndarray:
        """Let the particles `at` wait out their step and then jump. Return a mask of those that go
        on."""
        walk, p, profile = self.walk, self.particles, self._profile(at)
        z, velocity, wait, dt = p.z[at], p.velocity[at], p.wait[at], p.dt[at]
        rates = integrands(walk, profile, z)
        speed = np.maximum(rates[X], 1e-30) if walk.variant.steady else 1
        jumps = wait * speed < left[at]
        used = np.where(jumps, wait, left[at] / speed)
        if self.scorer:
            stay = stay_of(walk, p.plane[at], (self.horizon - self.beyond - left)[at], used)
            self.scorer.place(at, step, rates * stay[1], stay, self._hidden(at))
        left[at] -= used * speed
        p.wait[at] -= used
        after, early = self._settle(z, dt / 2)
        after, late = self._settle(self.stepper.step(profile, after, dt, r, velocity), dt / 2)
        next_dt = self._step_at(profile, after, longest[at])
        p.threshold[at] -= jumps * dt * self._sink(at, z, dt)
        lands = jumps & (early | late | (p.threshold[at] < 0))
        p.integrals[:, at] += rates * (used + lands * dt * (p.landing_phase[at] - 0.5))
        p.landed[at] |= lands
        becalmed[at] = (becalmed[at] + 1) * (walk.variant.steady & (rates[X] <= 0))
        p.stalled[at] |= jumps & ~lands & (becalmed[at] > _MOST_BECALMED)
        jumps &= ~lands & ~p.stalled[at]
        p.z[at[jumps]], p.velocity[at[jumps]] = after[jumps], velocity[jumps]
        p.dt[at[jumps]] = p.wait[at[jumps]] = next_dt[jumps]
        return jumps

    def _draws(self) -> Iterator[np.ndarray]:
        """Yield each step's variates. Equal steps with no wind or material use the words that
        `advance` would."""
        variant, segment, stream = self.walk.variant, self.segment, self.particles.stream
        if steps := int(segment["steps"]) * (not variant.wind and not variant.material):
            yield from self.stepper.draws(stream, int(segment["first_step"]), steps, random.STEP)
            return
        for group in itertools.count():
            yield from self.stepper.draw(stream, group, random.SEGMENT_STEP | self.number << 8)

    def _fit(self, who: np.ndarray, dt: np.ndarray, early: np.ndarray) -> None:
        """Pick the table of K for each step, whose middle lies `early` before the stop."""
        p, segment = self.particles, self.segment
        p.step_class[who[dt > 0]] = np.rint(self.walk.step_classes.index_of(dt[dt > 0]))
        if self.walk.variant.changing:
            self.time_weight[who] = np.clip((segment["k_start"] - early) * segment["k_rate"], 0, 1)

    def _profile(self, who: np.ndarray) -> Profile:
        walk = self.walk
        stack = _stack(tuple(walk.tables[self.segment["interval"]]))
        settling = walk.material.settling * walk.variant.in_flight
        return Profile(stack, self.particles.step_class[who], self.time_weight[who], settling)

    def _settle(self, z: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights after settling, and a mask of those that left through the floor."""
        z = z - self.walk.material.settling * dt
        return np.clip(z, 0, self.walk.column.depth), (z < 0) & self.walk.outflow

    def _sink(self, at: np.ndarray, z: np.ndarray, dt: np.ndarray) -> np.ndarray:
        return sink_rate(self.walk, z, dt, self.segment["interval"] + self.time_weight[at])

    def _step_at(self, profile: Profile, z: np.ndarray, longest: np.ndarray) -> np.ndarray:
        if self.stepper.scheme.eddy_step:
            return np.minimum(self.stepper.eddy_step(profile, z), longest)
        return longest
