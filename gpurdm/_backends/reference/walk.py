"""Takes a range of particles over every leg. kernels/legs.h explains the two ways."""

import numpy as np

from ..._plan.jobs import Walk
from . import random
from .column import Profile
from .particles import Particles, X, gain_rates, sink_charge
from .schemes import Stepper
from .tally import record

_MOST_PACED_STEPS, _MOST_BECALMED = 2**30, 4096


def walk_range(walk: Walk, first: int, count: int, words: np.ndarray) -> None:
    particles = Particles(walk, first, count)
    for number, leg in enumerate(walk.legs):
        start, end, length = (
            leg[name] + particles.plane * leg[f"{name}_spread"]
            for name in ("start", "end", "length")
        )
        span = np.where(particles.birth <= start, length, np.clip(end - particles.birth, 0, length))
        span[particles.landed | particles.stalled] = 0
        mover = _Mover(walk, number, particles)
        pays = (span > 0) & ((particles.birth >= start) | bool(leg["pays"]))
        particles.stamina -= pays * sink_charge(walk, leg, particles.z)
        if span.any():
            (mover.pace if walk.variant.paced else mover.march)(span)
        charge = (span > 0) * sink_charge(walk, leg, particles.z)
        if leg["output"] >= 0 or leg["ground"] >= 0:
            charged = charge > np.maximum(particles.stamina, 0)
            record(walk, number, particles, particles.birth <= end, charged, words)
        particles.stamina += charge * leg["refunds"]


class _Mover:
    def __init__(self, walk: Walk, number: int, particles: Particles) -> None:
        self.walk, self.number, self.leg, self.particles = (
            walk,
            number,
            walk.legs[number],
            particles,
        )
        self.profile = Profile(walk.column, self.leg["frame"])
        self.stepper = Stepper(walk.variant.scheme, walk.ground_clearance)

    def march(self, span: np.ndarray) -> None:
        walk, p, steps = self.walk, self.particles, int(self.leg["steps"])
        dt, settles = span / steps, walk.material.settling != 0
        gathers = walk.variant.wind or walk.variant.material
        draws = self.stepper.draws(
            p.stream, int(self.leg["first_step"]), steps + settles, random.STEP
        )
        for taken, r in enumerate(draws):
            mixing, before = dt / 2 if settles and taken in (0, steps) else dt, p.z
            p.z = np.where(dt > 0, self.stepper.step(self.profile, before, mixing, r, None), before)
            if gathers:
                p.stamina -= mixing * (self._sink(before) + self._sink(p.z)) / 2
                lands = (p.stamina < 0) & (dt > 0)
                first, last = self._rates(before), self._rates(p.z)
                p.gains += mixing * np.where(lands, first * p.landing_phase, (first + last) / 2)
                if settles and taken < steps:
                    p.z, settled = self._settle(p.z, dt)
                    settled &= ~lands & (dt > 0)
                    p.gains += settled * last * dt * (p.landing_phase - 0.5)
                    lands |= settled
                p.landed |= lands
                dt = np.where(lands, 0, dt)
        if not gathers:
            p.gains += span * self._rates(p.z)

    def pace(self, span: np.ndarray) -> None:
        walk, p = self.walk, self.particles
        dt = np.where(span > 0, self._step_at(p.z), p.dt)
        p.dt, p.wait = dt, np.maximum(p.wait + (dt - p.dt) / 2, 0)
        going, left, becalmed = np.flatnonzero(span > 0), span.copy(), np.zeros(len(span))
        for group in range(_MOST_PACED_STEPS // self.stepper.steps_per_draw):
            stream = random.Stream(walk.seed, p.stream.particles[going])
            drawn = np.arange(len(going))
            for r in self.stepper.draw(stream, group, random.PACED_STEP | self.number << 8):
                z, velocity, wait = p.z[going], p.velocity[going], p.wait[going]
                rates = self._rates(z)
                speed = np.maximum(rates[X], 1e-30) if walk.variant.steady else 1
                jumps = wait * speed < left[going]
                used = np.where(jumps, wait, left[going] / speed)
                left[going] -= used * speed
                p.wait[going] -= used
                p.stamina[going] -= used * self._sink(z)
                after, early = self._settle(z, p.dt[going] / 2)
                after = self.stepper.step(self.profile, after, p.dt[going], r[..., drawn], velocity)
                after, late = self._settle(after, p.dt[going] / 2)
                lands = (jumps & (early | late)) | (p.stamina[going] < 0)
                p.gains[:, going] += rates * used * np.where(lands, p.landing_phase[going], 1)
                p.landed[going] |= lands
                becalmed[going] = (becalmed[going] + 1) * (walk.variant.steady & (rates[X] <= 0))
                p.stalled[going] |= jumps & ~lands & (becalmed[going] > _MOST_BECALMED)
                jumps &= ~lands & ~p.stalled[going]
                going, drawn = going[jumps], drawn[jumps]
                p.z[going], p.velocity[going] = after[jumps], velocity[jumps]
                p.dt[going] = p.wait[going] = self._step_at(p.z[going])
                if not len(going):
                    return
        p.stalled[going] = True

    def _settle(self, z: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new heights, and who went out through the floor."""
        z = z - self.walk.material.settling * dt
        return np.clip(z, 0, self.profile.top), (z < 0) & self.walk.outflow

    def _rates(self, z: np.ndarray) -> np.ndarray:
        return gain_rates(self.walk, self.leg, self.profile, z)

    def _sink(self, z: np.ndarray) -> np.ndarray:
        return self.leg["sink_rate"] * (z < self.leg["sink_depth"])

    def _step_at(self, z: np.ndarray) -> np.ndarray:
        if self.stepper.scheme.eddy_step:
            return np.minimum(self.stepper.eddy_step(self.profile, z), self.leg["longest"])
        return np.full(len(z), self.leg["longest"])
