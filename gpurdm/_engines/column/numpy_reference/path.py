"""Scores particles along their paths. The kernel's path.h explains each part."""

import math

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.counters import score_path

from ..walk import PATH_TERMS, Walk
from .particles import Y_VARIANCE, Particles, X
from .tally import cells_of


def stay_of(walk: Walk, phase: np.ndarray, age: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the stays of some steps, as rows of their age, delay and length."""
    if not (rate := walk.material.decay_rate):
        return np.array([age, phase * step, step])
    lives = np.minimum(rate * step, 40)
    late = np.minimum(-np.log1p(phase * np.expm1(-lives)) / rate, step)
    delay = np.where(lives < 0.01, step * phase * (1 + lives * (phase - 1) / 2), late)
    return np.array([age, delay, -np.expm1(-lives) / rate])


class Scorer:
    """Adds the scores of one segment to a range's counters."""

    def __init__(self, walk: Walk, number: int, particles: Particles, words: np.ndarray) -> None:
        self.walk, self.number, self.segment = walk, number, walk.segments[number]
        self.particles, self.tallies = particles, walk.parts.of(words, "path")
        self.terms = {name: math.prod(walk.cells) + n for n, name in enumerate(PATH_TERMS)}

    def release(self, age: np.ndarray, length: np.ndarray) -> None:
        """Score each particle's whole part of the segment as released."""
        if self.walk.material.deposition:
            who = np.flatnonzero(length > 0)
            stay = stay_of(self.walk, 0 * age[who], age[who], length[who])
            self._add(who, stay, self.terms["ever_released"])

    def place(
        self, who: np.ndarray, step: int, ahead: np.ndarray, stay: np.ndarray, hidden: np.ndarray
    ) -> None:
        """Score the stays of the particles `who`, whose integrals go on by `ahead`."""
        walk, p = self.walk, self.particles
        integrals = p.integrals[:, who] + ahead
        x, y = integrals[X] + walk.drift * (stay[0] + stay[1]), p.y[who]
        if walk.spreads:
            stream = random.Stream(walk.seed, p.stream.particles[who])
            normals = random.normal_pair(
                stream.block(step, random.LATERAL | 1 << 4 | self.number << 8)
            )
            spread = np.sqrt(np.maximum(integrals[Y_VARIANCE], 0))
            x, y = x + spread * math.sqrt(walk.lateral[2]) * normals[1], y + spread * normals[0]
        cell, inside = cells_of(walk, {"x": x, "y": y, "z": p.z[who]}, ("x", "y", "z"))
        cell = np.where(
            hidden, self.terms["hidden"], np.where(inside, cell, self.terms["off_grid"])
        )
        self._add(who, stay, cell)

    def _add(self, who: np.ndarray, stay: np.ndarray, cell: np.ndarray | int) -> None:
        p, segment, (age, _, length) = self.particles, self.segment, stay
        sources, cells = self.tallies.shape[1:3]
        index = (segment["bin"] * sources + p.source[who]) * cells + cell
        logarithm = p.log_weight[who] - segment["bin_scale"] - age * self.walk.material.decay_rate
        fraction = length * segment["per_length"]
        score_path(self.tallies, p.stream.particles[who], index, logarithm, fraction, p.dither[who])
