"""Splitting actual over expected defaults into the effects of age, vintage and calendar.

The defaults of a cell are Poisson, and log(actual / expected) = age + vintage + calendar. The last two are paths that
start at zero, wander, now and then jump, and slowly revert. A straight trend fits any of the three equally well, so
these priors alone decide where it goes. The posterior is the Laplace approximation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.impact import Estimate, Split
from coverwatch_monitor.stats.estimates import normal_estimate

# What is left of a departure after a quarter, on average, so that half is left after two years.
_KEPT_A_QUARTER = 0.5 ** (1 / 8)
# A path's monthly moves are Cauchy with this scale: nearly all are small, and a few are jumps.
_USUAL_MOVE = 0.02
# Each move's own scale is learned. It starts this wide, or a jump would never be noticed.
_STARTING_MOVE = 0.1
# The scale of a path's first value, where its start has dropped out of the table.
_UNKNOWN_START = 0.3
# How far the ages at which defaults come may have moved since they were learned, and how alike neighbouring ages move.
_AGE_SPREAD, _AGE_CORRELATION = 0.05, 0.8
_FEWEST_ROUNDS, _MOST_ROUNDS, _SCALE_UPDATES = 4, 12, 6
# Newton's steps are cut to this length, and stop at this one.
_LONGEST_STEP, _SETTLED_STEP = 1.0, 0.03


@dataclass(frozen=True)
class Layout:
    """Where each effect lies in one vector: the vintages, the times of report, and then the ages.

    The first vintage is `ages - 1` steps older than the first report. The calendar runs on until all have matured.
    """

    reports: int  # the steps of report so far
    ages: int
    months: int  # in a step
    first_vintage: int  # the first that has loans; `length` if the book has no vintages
    is_from_start: bool  # whether the table goes back to the book's first reports

    @property
    def length(self) -> int:
        """The steps of each path."""
        return self.reports + self.ages - 1

    @property
    def size(self) -> int:
        return 2 * self.length + self.ages

    def terms(self, report: Ints, age: Ints) -> Ints:
        """Return the positions of the vintage's, the calendar's and the age's effect for each of these cells."""
        return np.array([report - age + self.ages - 1, self.length + report, 2 * self.length + age])

    @property
    def kept(self) -> float:
        """The share of a departure that is left after one step."""
        return float(_KEPT_A_QUARTER ** (self.months / 3))

    @cached_property
    def paths(self) -> Floats:
        """The matrix that turns both paths' moves into effects."""
        steps = np.arange(self.length)
        path = np.tril(self.kept ** np.abs(steps[:, None] - steps))
        paths = np.zeros((self.size, 2 * self.length))
        paths[steps[:, None], steps] = path * (steps >= self.first_vintage)
        paths[self.length + steps[:, None], self.length + steps] = path
        return paths

    @cached_property
    def usual_moves(self) -> Floats:
        """The squared scale of each move."""
        scales = np.full(2 * self.length, _USUAL_MOVE**2 * self.months)
        if not self.is_from_start:
            scales[[min(self.first_vintage, self.length), self.length]] = _UNKNOWN_START**2
        return scales


@dataclass(frozen=True)
class Effects:
    """A normal distribution of all the effects, as logarithms."""

    layout: Layout
    mean: Floats
    covariance: Floats

    @classmethod
    def before_any_move(cls, layout: Layout, monthly: float, age_shares: Floats, timed: float) -> "Effects":
        """Return what a healthy book varies by anyway: its good and bad months, and the error of its curve of ages.

        That curve gives each age its share of the defaults, and rests on `timed` defaults.
        """
        covariance, ages = np.zeros((layout.size, layout.size)), np.arange(layout.ages)
        months = np.arange(layout.length) + (0 if layout.first_vintage < layout.length else layout.length)
        covariance[months, months] = monthly / layout.months
        by_age = _AGE_SPREAD**2 * _AGE_CORRELATION ** np.abs(ages[:, None] - ages) + np.diag(
            1 / (timed * age_shares + 1)
        )
        keeps_total = np.eye(layout.ages) - age_shares
        covariance[-layout.ages :, -layout.ages :] = keeps_total @ by_age @ keeps_total.T
        return cls(layout, np.zeros(layout.size), covariance)

    def fitted(self, seen: Floats, due: Floats, level_doubt: float) -> "Effects":
        """Add paths of moves to this prior, and fit all to the defaults by step of report and age.

        `level_doubt` is the variance of a factor on all that is due.
        """
        layout, prior = self.layout, self.covariance.copy()
        prior[-layout.ages :, -layout.ages :] += level_doubt
        cells = np.nonzero(due > 0)
        used, terms = np.unique(layout.terms(*cells), return_inverse=True)
        table = _Table(seen[cells], due[cells], terms.reshape(3, -1), len(used))
        start, fixed, paths = self.mean[used], prior[np.ix_(used, used)], layout.paths[used]
        effects, scales = start, np.maximum(layout.usual_moves, _STARTING_MOVE**2)
        for rounds in range(1, _MOST_ROUNDS + 1):
            covariance = fixed + (paths * scales) @ paths.T
            pull, precision = table.linearised(effects, start, covariance)
            step = start + covariance @ pull - effects
            length = np.abs(step).max(initial=0)
            if rounds == _MOST_ROUNDS or (rounds >= _FEWEST_ROUNDS and length < _SETTLED_STEP):
                break
            effects = effects + step / max(1, length / _LONGEST_STEP)
            scales = _rescaled(layout, scales, paths.T @ pull, ((precision @ paths) * paths).sum(axis=0))
        prior += (layout.paths * scales) @ layout.paths.T
        with_used = prior[:, used]
        return Effects(layout, self.mean + with_used @ pull, prior - with_used @ precision @ with_used.T)

    def combined(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each row's weighted sum of effects."""
        return weights @ self.mean, np.maximum(((weights @ self.covariance) * weights).sum(axis=1), 0)

    def split(self, due: Floats) -> Split | None:
        """Return what the rise in some cells is due to, or None if they show none. `due` is zero in the others."""
        terms, due = self.layout.terms(*np.nonzero(due > 0)), due[due > 0]
        # With these weights, the effects add up to exactly the defaults beyond those due.
        weight = due * exprel(self.mean[terms].sum(axis=0))
        parts = np.array([np.bincount(of_kind, weight, self.layout.size) for of_kind in terms])
        excess, covariance = parts @ self.mean, parts @ self.covariance @ parts.T
        if excess.sum() <= 0:
            return None
        # The rise itself is given, so only the doubt about how to divide it counts.
        variance = np.diag(covariance) - covariance.sum(axis=1) ** 2 / covariance.sum()
        rising = np.maximum(excess, 0).sum()
        vintage, calendar = (
            Estimate(*np.clip(normal_estimate(excess[kind], np.sqrt(max(variance[kind], 0))), 0, rising) / rising)
            for kind in range(2)
        )
        return Split(vintage, calendar)


@dataclass(frozen=True)
class _Table:
    """The cells in which defaults were due, each with the positions of its three effects."""

    seen: Floats
    due: Floats
    terms: Ints
    size: int

    def linearised(self, effects: Floats, start: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature of the log evidence in the prior's mean, as seen from `effects`."""
        fitted, size = self.due * np.exp(effects[self.terms].sum(axis=0)), self.size
        information = np.bincount(self._pairs, np.tile(fitted, 9), size * size).reshape(size, size)
        score = np.bincount(self.terms.ravel(), np.tile(self.seen - fitted, 3), size) + information @ (effects - start)
        solved = np.linalg.solve(np.eye(size) + information @ covariance, np.column_stack([score, information]))
        return solved[:, 0], solved[:, 1:]

    @cached_property
    def _pairs(self) -> Ints:
        return (self.terms[:, None] * self.size + self.terms).ravel()


def _rescaled(layout: Layout, scales: Floats, pull: Floats, precision: Floats) -> Floats:
    """Return each move's squared scale, given what the table says of that move. These are steps of variational EM."""
    moves = scales * pull
    before = (layout.paths @ moves)[: 2 * layout.length - 1]
    before[layout.length - 1] = 0
    usual = layout.usual_moves + (1 - layout.kept) * np.append(0, before) ** 2  # as a departure may end at once
    # Where the table has nothing to say yet, a path is expected to move as much as it has so far.
    so_far = (moves**2).reshape(2, -1).sum(axis=1) / layout.reports
    is_ahead = (np.cumsum(precision.reshape(2, -1)[:, ::-1], axis=1)[:, ::-1] * _STARTING_MOVE**2 < 1).ravel()
    usual += so_far.repeat(layout.length) * is_ahead
    without_own = np.maximum(1 - scales * precision, 1e-9)
    pull, precision = pull / without_own, precision / without_own
    for _ in range(_SCALE_UPDATES):
        variance = scales / (1 + scales * precision)
        scales = (usual + variance + (variance * pull) ** 2) / 2
    return scales
