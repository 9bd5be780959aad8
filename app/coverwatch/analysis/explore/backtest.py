"""Backtests whether exploring would have paid: seven strategies over nine rounds of lending, scored the same way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student

from coverwatch.analysis.common.datasets import Labelled, default_flags, feature_columns, load_table, without_blanks
from coverwatch.analysis.explore.scorecard import Scorecard, binned
from coverwatch.analysis.explore.synthetic import simulate_like
from coverwatch.analysis.explore.uncertainty import Costs, least_certain_first, margin_scores, probability_scores
from coverwatch.analysis.validate.stress import auc_of
from coverwatch.services.dataframes import Data
from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.queries.adhoc import Record

STRATEGIES = ("none", "label bad", "random", "probability", "margin", "weighted probability", "weighted margin")
MEASURES = ("auc", "partial_auc", "brier", "cost")
ROUNDS = 9
_TESTED, _AT_FIRST, _CALIBRATING = 0.3, 0.1, 0.2
_FEWEST_LOANS, _FEWEST_DEFAULTS = 300, 30
_LEAK_AUC = 0.97


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest_exploration`.

    Attributes:
        runs: A row for each seed and strategy, with auc, partial_auc, brier, cost (as a multiple of the cost of
            not exploring) and the number of loans explored.
        summary: A row for each strategy and measure, with its mean, the half_width of its 95% interval, and
            against_random: "better", "worse" or "no different".
        notes: Warnings, as sentences.
    """

    runs: pd.DataFrame
    summary: pd.DataFrame
    notes: list[str]


def backtest_exploration(
    data: Data,
    target: str,
    *,
    features: Sequence[str] | None = None,
    default_values: Sequence[Any] = (),
    margin: float = 1,
    loss: float = 5,
    budget: float = 0.2,
    simulate_declined: float = 0,
    seeds: int = 10,
    encoding: str | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> Backtest:
    """Test on labelled loans whether approving some declined applicants would improve a lender's model.

    A simulated lender refits a scorecard in each of nine rounds, under each of seven strategies of exploring.

    Args:
        data: Labelled loans, as a DataFrame or a file's path: at least 300, with 30 of each outcome.
        target: The column of outcomes.
        features: The scorecard's features. Else all columns but the target, id and time.
        default_values: The values of the target that mean a default; others are good. Else 1 and 0, or the like.
        margin: The margin on a good loan, which is lost by declining it.
        loss: The loss on a default.
        budget: How many applicants to explore in a round, as a share of those accepted in it.
        simulate_declined: Simulated bad applicants to add for each real one, up to 5.
        seeds: How many times to repeat the backtest; at least 2.
        encoding: The file's code page, such as "cp1252".
        on_progress: Called after each repeat with the share that is done.

    Returns:
        Each run's figures, and their summary.

    Raises:
        UsageError: An argument is out of range, a column is missing, or there are too few loans.
    """
    if not (0 < budget <= 1 and 0 <= simulate_declined <= 5 and seeds >= 2 and margin > 0):
        raise UsageError(
            "a backtest needs a budget above 0 and up to 1, a margin above 0, two seeds or more, and up to 5 "
            "simulated applicants for each real one"
        )
    frame = load_table(data, [target, *(features or ())], encoding)
    names = list(features or feature_columns(frame, target))
    sample, costs = without_blanks(frame[names], default_flags(frame[target], default_values)), Costs(margin, loss)
    if (
        not names
        or target in names
        or len(sample) < _FEWEST_LOANS
        or min(sample.y.sum(), (1 - sample.y).sum()) < _FEWEST_DEFAULTS
    ):
        raise UsageError(
            f"a backtest needs features beside the target, and {_FEWEST_LOANS} loans with {_FEWEST_DEFAULTS} of each "
            "outcome"
        )
    rows: list[Record] = []
    for seed in range(seeds):
        market = _Market.drawn(sample, simulate_declined, seed)
        found = {strategy: market.lend(strategy, costs, budget, seed) for strategy in STRATEGIES}
        rows += [
            {"seed": seed, "strategy": name, **one, "cost": one["cost"] / (found["none"]["cost"] or np.nan)}
            for name, one in found.items()
        ]
        on_progress((seed + 1) / seeds)
    runs = pd.DataFrame(rows)
    leaks = ["An AUC this high suggests that a feature gives the outcome away: list only those known at application."]
    return Backtest(runs, _summary(runs), leaks * bool(runs["auc"].mean() > _LEAK_AUC))


@dataclass(frozen=True)
class _Market:
    """One random split of the loans into a test set, a starting book and the rounds' applicants."""

    bins: Ints
    y: Floats
    tested: Ints  # real applicants whom no strategy ever sees
    first: Ints  # those whose outcomes are known at the start
    rounds: list[Ints]

    @classmethod
    def drawn(cls, sample: Labelled, simulated_share: float, seed: int) -> "_Market":
        random = np.random.default_rng(seed)
        tested, rest = np.split(random.permutation(len(sample)), [round(_TESTED * len(sample))])
        first, later = np.split(rest, [round(_AT_FIRST * len(rest))])
        if count := round(simulated_share * len(later)):
            simulated = simulate_like(sample.frame.iloc[rest[sample.y[rest] == 1]], count, random)
            later = random.permutation(np.concatenate([later, len(sample) + np.arange(count)]))
            sample = sample.joined(Labelled(simulated, np.ones(count)))
        return cls(binned(sample.frame), sample.y, tested, first, np.array_split(later, ROUNDS))

    def lend(self, strategy: str, costs: Costs, budget: float, seed: int) -> Record:
        """Play every round under one strategy, and return the final scorecard's figures and the total cost."""
        # The same loans calibrate under every strategy, so that the comparison is paired.
        random = np.random.default_rng([seed, 1])
        calibrates = np.random.default_rng([seed, 2]).random(len(self.y)) < _CALIBRATING
        labels, cost, explored = np.full(len(self.y), np.nan), 0.0, 0
        labels[self.first] = self.y[self.first]
        for applicants in [*self.rounds, self.tested]:
            fitting, calibrating = (np.flatnonzero(~np.isnan(labels) & side) for side in (~calibrates, calibrates))
            model = Scorecard(self.bins[fitting], labels[fitting])
            pd = model.pd(self.bins[applicants])
            if applicants is self.tested:
                break
            approved, declined = applicants[pd < costs.cutoff], applicants[pd >= costs.cutoff]
            if strategy in ("none", "label bad", "random"):
                order = random.permutation(len(declined))
            else:
                order = self._least_certain(strategy, costs, model, (declined, fitting, calibrating), labels)
            picked = declined[order[: 0 if strategy == "none" else round(budget * len(approved))]]
            if strategy == "label bad":
                labels[picked] = 1
            else:
                approved = np.concatenate([approved, picked])
                declined = np.setdiff1d(declined, picked)
                explored = explored + len(picked)
            labels[approved] = self.y[approved]
            cost += costs.loss * self.y[approved].sum() + costs.margin * (1 - self.y[declined]).sum()
        y, low = self.y[self.tested], pd < 0.5
        return {
            "auc": auc_of(pd, y),
            "partial_auc": auc_of(pd[low], y[low]),
            "brier": np.mean((y - pd) ** 2),
            "cost": cost,
            "explored": explored,
        }

    def _least_certain(
        self, strategy: str, costs: Costs, model: Scorecard, loans: tuple[Ints, Ints, Ints], labels: Floats
    ) -> Ints:
        declined, fitting, calibrating = (model.pd(self.bins[rows]) for rows in loans)
        weights = costs.weights if strategy.startswith("weighted") else 1
        scores, calibration = (
            weights
            * (margin_scores(pd, fitting, labels[loans[1]]) if strategy.endswith("margin") else probability_scores(pd))
            for pd in (declined, calibrating)
        )
        return least_certain_first(scores, calibration, labels[loans[2]])[0]


def _summary(runs: pd.DataFrame) -> pd.DataFrame:
    def half_width(values: pd.Series) -> float:
        return float(student.ppf(0.975, values.count() - 1) * values.sem())

    rows = []
    for measure in MEASURES:
        table, sign = runs.pivot(index="seed", columns="strategy", values=measure), 1 if "auc" in measure else -1
        for strategy in STRATEGIES:
            gain = sign * (table[strategy] - table["random"])
            verdict = (
                "better"
                if gain.mean() > half_width(gain)
                else "worse"
                if -gain.mean() > half_width(gain)
                else "no different"
            )
            figures = {"mean": table[strategy].mean(), "half_width": half_width(table[strategy])}
            rows.append(
                {
                    "strategy": strategy,
                    "measure": measure,
                    **figures,
                    "against_random": None if strategy == "random" else verdict,
                }
            )
    return pd.DataFrame(rows)
