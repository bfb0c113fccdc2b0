"""Finds the refinement level that each number of a result needs, from trials at several levels.

An error is easy to detect at long steps, and is lost in the noise at the right ones. So each error
is extrapolated from the trial that last detected it, as error = C level^-order. The order of
convergence is one that the trials have measured, or else 1/2. A later trial that does not detect
the error counts only as an upper bound on it.
"""

from typing import NamedTuple

import numpy as np

from .errors import Errors, sigmas_for
from .richardson import LEAST_ORDER, MOST_ORDER, error_per_difference, extrapolate, order_of_each

_AIM = 0.7  # the level needed leaves this fraction of the error allowed
_CLEAREST = 20  # so many of a variable's least noisy errors measure its order
_LEAST_RATIO = 1.3  # two levels that are closer than this tell nothing of convergence
MOST_MARGIN = 12.0  # an error that no trial has detected raises the level by at most this factor
_ASYMPTOTIC = 200.0  # at a lower level, an error may grow before it falls


class _Detection(NamedTuple):
    """Describes each error as it was in the latest trial that detected it."""

    size: np.ndarray  # less half its noise, since a detected error tends to be overstated
    noise: np.ndarray
    level: np.ndarray  # the coarser of the two levels compared
    ratio: np.ndarray  # the finer level over the coarser; infinite against a reference solution
    allowed: np.ndarray


class Convergence:
    """Follows the errors of a result over trials with ever shorter steps.

    A refinement level is any number in inverse proportion to the step. After each trial, `needed`
    holds the level that each number needs, or NaN if no trial has been informative. `orders` holds
    the order of convergence of each variable whose order the trials have fixed to within 1/4 either
    way. `least_orders` holds the lowest order that they allow, by which the variable's errors are
    extrapolated. One instance takes either errors, by `update`, or differences, by `update_pair`.

    An error that no trial has detected asks for at most `margin` times the first trial's level.
    """

    # Each of these has one item or one column for each number of the result.
    _bound: np.ndarray  # a level that is enough, by the trials that did not detect the error
    _detections: np.ndarray  # its rows are the members of a _Detection
    _detected_in: np.ndarray  # the number of that trial, from 1; or 0 if there is none
    _own_orders: np.ndarray  # the lowest and the highest order that the error's own fall allows

    def __init__(self, margin: float = MOST_MARGIN) -> None:
        self.needed, self.margin = np.zeros(0), margin
        self.orders: dict[str, float] = {}
        self.least_orders: dict[str, float] = {}
        self._trials = 0

    def update(
        self, errors: Errors, allowed: np.ndarray, level: np.ndarray | float, last: bool = False
    ) -> Errors:
        """Take in the errors of a trial, and return those that are too large and will stay so.

        `allowed` is the error that each number may have in the run itself, and `last` says that
        no finer trial can be afforded. Every trial must give the same entries in the same order.
        """
        return self.update_pair(errors, allowed, level, np.inf, last)

    def update_pair(
        self,
        differences: Errors,
        allowed: np.ndarray,
        coarse: np.ndarray | float,
        fine: np.ndarray | float,
        last: bool = False,
    ) -> Errors:
        """Take in the differences between trials at two levels, as `update` does errors. The
        errors that it returns are those of the finer trial."""
        if not self._trials:
            self._start(len(differences))
        self._trials += 1
        coarse = np.broadcast_to(np.asarray(coarse, float), len(differences))
        informative = (fine > _LEAST_RATIO * coarse) & np.isfinite(differences.noise)
        ratio = np.where(informative, fine / coarse, np.inf)
        size, noise = differences.size, np.where(informative, differences.noise, 0)
        allowed = np.maximum(allowed, 1e-9 * np.maximum(size, noise) + 1e-300)

        detected = informative & self._detect(differences, coarse)
        self._measure_orders(differences, coarse, ratio, informative, detected)
        now = _Detection(np.maximum(size - noise / 2, 1e-300), noise, coarse, ratio, allowed)
        self._detections[:, detected] = np.array(now)[:, detected]
        self._detected_in[detected] = self._trials
        seen, latest = self._detected_in > 0, _Detection(*self._detections)
        # Each error has the order of its variable, unless its own fall rules that out.
        usual = order_of_each(differences, self.least_orders, LEAST_ORDER)
        order = np.clip(usual, self._own_orders[0], self._own_orders[1])

        # An error that is lost in the noise may still be as large as the noise allows.
        largest = np.where(seen, size + 2 * noise, np.maximum(size, noise) + noise)
        bound = _level_for(largest / allowed, coarse, ratio, order)
        bound = np.where(seen, bound, np.minimum(bound, self.margin * coarse))
        bound = np.where(informative, bound, np.nan)
        # An error that was detected again on less proof may be noise, so earlier bounds stand.
        proved = detected & differences.significant
        self._bound = np.where(proved, np.nan, np.fmin(self._bound, bound))
        # An error that has been detected is extrapolated from there to the level that it needs.
        excess = latest.size / np.maximum(allowed, latest.allowed) / _AIM
        extrapolated = np.where(seen, _level_for(excess, latest.level, latest.ratio, order), np.nan)
        self.needed = np.fmin(extrapolated, self._bound)

        # An error that shorter steps do not reduce asks for no level, and is returned instead.
        small = detected & differences.significant & (size < 0.3 * differences.scale)
        stalled = self._stalled(
            small, latest.size * error_per_difference(ratio, 1.0, "coarse"), coarse
        )
        self.needed[stalled] = self._bound[stalled] = 0
        remaining = stalled | (detected & last)
        errors = differences.only(remaining)
        if np.isfinite(fine).all():
            errors = extrapolate(errors, ratio[remaining], "fine", self.orders)
        return errors.only(errors.size - 2 * errors.noise > allowed[remaining])

    def _start(self, count: int) -> None:
        """Make the arrays for `count` numbers, none of whose errors has been detected."""
        self.needed, self._bound = np.full((2, count), np.nan)
        self._detections = np.repeat([[0.0], [0.0], [1.0], [np.inf], [0.0]], count, axis=1)
        self._detected_in = np.zeros(count, int)
        self._own_orders = np.repeat([[LEAST_ORDER], [MOST_ORDER]], count, axis=1)
        self._stalled_size, self._stalled_at = np.zeros((2, count))

    def _detect(self, errors: Errors, level: np.ndarray) -> np.ndarray:
        """Mark the errors that this trial detects.

        An error is detected if it is significant. The few that were detected before and should
        still matter at this level take less proof, provided that they have fallen.
        """
        expected = (self._detected_in > 0) & (self.needed > level / 2)
        again = expected & (errors.size > sigmas_for(int(expected.sum()), 0.01) * errors.noise)
        smaller = errors.size - errors.noise / 2 < _Detection(*self._detections).size
        return errors.significant | (again & smaller)

    def _measure_orders(
        self,
        errors: Errors,
        level: np.ndarray,
        ratio: np.ndarray,
        informative: np.ndarray,
        detected: np.ndarray,
    ) -> None:
        """Bracket the order of each error that was detected before, by how far it has fallen since.

        A variable's bracket is the median of those of its clearest errors. Its least order changes
        only as far as is needed to stay within that bracket.
        """
        finer = level > _LEAST_RATIO * _Detection(*self._detections).level
        which = np.flatnonzero(informative & (self._detected_in > 0) & finer)
        old = _Detection(*self._detections[:, which])
        size, noise = errors.size[which], errors.noise[which]
        # The first row gives the least fall that the noise allows, and the second the greatest.
        before = np.array([old.size - old.noise / 2, old.size + 1.5 * old.noise])
        # An error that is not detected may be noise alone, and must not pass for a slow fall.
        least = size - np.where(detected[which], 1, 2.5) * noise
        after = np.array([np.maximum(size, noise) + noise, least])
        fall = np.log(np.maximum(before, 1e-300)) - np.log(np.maximum(after, 1e-300))
        bracket = _order_for(fall, level[which] / old.level, old.ratio, ratio[which])
        self._own_orders[:, which[detected[which]]] = bracket[:, detected[which]]
        # An error that has vanished in the noise fell at least so fast, however slowly it began.
        self._own_orders[1, which] = np.maximum(self._own_orders[1, which], bracket[0])

        names, trial = errors.variable[which], self._detected_in[which]
        for name in set(names):
            own = np.flatnonzero(names == name)
            own = own[trial[own] == trial[own].max()]
            clearest = own[np.argsort(old.noise[own] / old.size[own], kind="stable")[:_CLEAREST]]
            low, high = map(float, np.median(bracket[:, clearest], axis=1))
            self.least_orders[name] = min(max(self.least_orders.get(name, low), low), high)
            if high - low <= 0.5:
                self.orders[name] = (low + high) / 2

    def _stalled(self, detected: np.ndarray, size: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Mark the errors that have not fallen by 30% although the steps are 15 times shorter. Such
        an error does not come from the step."""
        moved = detected & ((self._stalled_at == 0) | (size < 0.7 * self._stalled_size))
        self._stalled_size[moved], self._stalled_at[moved] = size[moved], level[moved]
        return detected & (level > np.maximum(15 * self._stalled_at, _ASYMPTOTIC))


def _level_for(
    excess: np.ndarray, level: np.ndarray, ratio: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the level at which an error is just allowed.

    The difference between runs at `level` and at `ratio` times that level is `excess` times what is
    allowed. Towards longer steps the highest order is assumed, since that is the safe one.
    """
    excess = excess * error_per_difference(ratio, order, "coarse")
    return level * excess ** (1 / np.where(excess > 1, order, MOST_ORDER))


def _order_for(
    fall: np.ndarray, finer: np.ndarray, first_ratio: np.ndarray, second_ratio: np.ndarray
) -> np.ndarray:
    """Return the order at which the logarithm of a difference between two levels falls by `fall`,
    when the coarser level rises by the factor `finer` and the ratio of the two levels changes."""
    low, high = np.full(fall.shape, LEAST_ORDER), np.full(fall.shape, MOST_ORDER)
    for _ in range(12):
        order = (low + high) / 2
        gains = error_per_difference(second_ratio, order, "coarse") / error_per_difference(
            first_ratio, order, "coarse"
        )
        faster = fall > order * np.log(finer) + np.log(gains)
        low, high = np.where(faster, order, low), np.where(faster, high, order)
    return low
