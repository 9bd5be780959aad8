"""Finds the pockets of a window's loans that have more defaults, or more missed sets, than expected."""

import numpy as np
import pandas as pd

from coverwatch.analysis.common import boosting
from coverwatch.analysis.common.groups import FALSE_FINDINGS, MOST_FINDINGS, groups_of
from coverwatch.analysis.diagnose.windows import HEADLINE, OUTCOME, REPORTED_AT, SCORED_AT, WEIGHT
from coverwatch.services.diagnosis_result import WeakSpot
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.values.codes import special_values
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.calibration_offset import shift_odds
from coverwatch_monitor.stats.detection.group_search import Evidence, Search
from coverwatch_monitor.times import DAY, NEVER
from coverwatch_monitor.wording.groups import in_words

_POWERS = np.linspace(1, 2, 11)
_CLEAR_LOG_LIKELIHOOD = 2
_SCALING_STEPS = 30


def weak_spots(
    features: pd.DataFrame, actual: Floats, expected: Floats, weight: Floats, settings: ModelSettings
) -> list[WeakSpot]:
    """Return the groups with clearly more events than `expected`, by the search of the signal `weak_spot`.

    Each must stand out also once those before it are allowed for.
    """
    groups, located = groups_of(features, weight, {name: special_values(settings, name) for name in features})
    if not (len(groups) and actual.any()):
        return []
    share = groups.sums(located, expected * weight) / (expected @ weight)
    search = Search(Evidence.of_one_window(groups, share, located[actual > 0]), weight[actual > 0])
    spots: list[WeakSpot] = []
    # Where there is nothing, a Bayes factor passes a limit with a chance of at most one over that limit.
    while len(spots) < MOST_FINDINGS and (p_value := 1 / max(float(search.evidence.sum()), 1)) < FALSE_FINDINGS:
        group = search.best().group
        inside, conditions = groups.holds(group, located), groups.describe(group)
        rates = (float(np.average(part[inside], weights=weight[inside])) for part in (actual, expected))
        names = [condition.variable for condition in conditions]
        spots.append(
            WeakSpot(names, in_words(conditions), round(weight[inside].sum()), next(rates), next(rates), p_value)
        )
        search = search.without(group, 0, search.ratio(group, 0))
    return [spot for spot in spots if spot.actual > spot.expected]


def default_pockets(
    loans: pd.DataFrame, features: pd.DataFrame, chance: Floats, settings: ModelSettings
) -> list[WeakSpot]:
    """Return the groups with more defaults than each loan's `chance` implies.

    The chances are scaled within each month, so that neither a rise everywhere nor the loans' age makes a pocket.
    """
    actual, weight = loans[OUTCOME].to_numpy(), weights_of(loans)
    month = pd.factorize(loans[SCORED_AT] // (30 * DAY))[0]
    defaults, expected = np.bincount(month, actual * weight), chance
    # A young month has had a share of its defaults. A bad one has higher odds, which raise low chances the most.
    for _ in range(_SCALING_STEPS):
        scale = (defaults / np.bincount(month, expected * weight).clip(1e-9))[month]
        expected = np.where(scale > 1, shift_odds(expected, scale.clip(1)), expected * scale)
    told = defaults[month] > 0  # a month without defaults tells nothing
    return weak_spots(features[told], actual[told], expected[told], weight[told], settings) if told.any() else []


def weights_of(loans: pd.DataFrame) -> Floats:
    return loans[WEIGHT].to_numpy(float) if WEIGHT in loans else np.ones(len(loans))


def as_in_reference(both: pd.DataFrame, names: list[str], y: Floats, start: Floats) -> Floats:
    """Return each loan's chance of the outcome, by a model of the reference that corrects the chances `start`.

    The reference's loans come first in `both`, and `y` has their outcomes.
    """
    table, known = boosting.encoded(both[[*names, HEADLINE]]), slice(len(y))
    margin = boosting.log_odds(start) + boosting.log_odds(y.mean()) - boosting.log_odds(start[known].mean())
    model = boosting.fit(boosting.matrix(table[known], y, margin[known]), gamma=8, min_child_weight=10)
    return model.predict(boosting.matrix(table, margin=margin)).astype(np.float64)


def early_power(reference: pd.DataFrame, chance: Floats, young: pd.DataFrame) -> float:
    """Return the power of the chances that fits the reference's defaults at the ages that these loans' have reached.

    It is over 1 where risky loans default sooner, which would otherwise make them a pocket of any young book.
    """
    ages, reached = _report_ages(reference), _report_ages(young)
    if np.isnan(reached).all():
        return 1
    early, log_chance = ages <= np.nanquantile(reached, 0.9), np.log(chance.clip(1e-9))
    fits = [power * log_chance[early].sum() - early.sum() * np.log((chance**power).sum() + 1e-300) for power in _POWERS]
    return float(_POWERS[np.argmax(fits)]) if max(fits) > fits[0] + _CLEAR_LOG_LIKELIHOOD else 1


def _report_ages(loans: pd.DataFrame) -> Floats:
    dated = (loans[OUTCOME] == 1) & (loans[REPORTED_AT] < NEVER) & (loans[SCORED_AT] <= loans[REPORTED_AT])
    return np.where(dated, loans[REPORTED_AT] - loans[SCORED_AT], np.nan)
