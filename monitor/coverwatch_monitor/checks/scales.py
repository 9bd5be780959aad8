"""Telling a wrong `pd_scale` from drift: the reference itself contradicts it."""

from dataclasses import replace

import numpy as np

from coverwatch_monitor.checks.labels import inverted_labels, repayment_probabilities
from coverwatch_monitor.checks.outcomes import reference_outcomes
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.settings.model import ModelSettings

# Percentages are the model's own PDs, so only an error of about a hundredfold points to the setting.
_FACTOR_OF_UNITS = 20


def wrong_scale(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe how the reference contradicts the scale. The sample is of the reference file, or else of the ledger."""
    reading = settings.reading(sample.feed)
    if reading.pd_scale in (None, "probability"):
        return None
    if inverted_labels(sample, settings) or repayment_probabilities(sample, settings):  # which explain it
        return None
    from coverwatch_monitor.stats.scales.contradiction import contradiction  # loads scipy

    if settings.is_repeated and not sample.is_reference:  # an account's scores share their defaults: take its first
        sample = replace(sample, loans=list({loan.id: loan for loan in reversed(sample.loans)}.values()))
    known = reference_outcomes(sample, settings)
    pd, outcome = np.array([loan.pd for loan, _ in known]), np.array([bad for _, bad in known], np.float64)
    factor = {} if reading.scale else {"factor": _FACTOR_OF_UNITS}
    found = contradiction(pd, outcome, sample.leeway, **factor, weight=np.array([loan.weight for loan, _ in known]))
    if found is None or (reading.scale is None and found.kind != "level"):
        return None
    grades = [repr(grade) for grade, given in reading.grades.items() if given == found.mean_pd]
    loans = "loans of the reference" if settings.reference or sample.is_reference else "of the earliest loans"
    counted = f"{found.defaults:,} of {found.loans:,} {loans} defaulted ({found.defaults / found.loans:.1%})"
    gives = f"where the scale gives {100 * found.mean_pd:.3g}%"
    among = f"among {found.loans:,} {loans}"
    turn = "" if reading.grades else " If more points mean more risk, points_to_double is negative."
    problem = {
        "backwards": f"it runs backwards: {among}, those with the lower PDs defaulted more.{turn}",
        "level": f"{counted}, {gives}.",
        "slope": f"{among}, risk rises {max(found.slope, 0):.2g} times as steeply as the scale says.",
        "grade": f"{f'in the grade {grades[0]}' if grades else 'at one score'}, {counted}, {gives}.",
    }[found.kind]
    if (
        sample.is_reference
        and settings.weight is None
        and found.kind == "level"
        and found.defaults > found.loans * found.mean_pd
    ):
        problem += " If the reference keeps only some of the good loans, name its column of weights in `weight`."
    return (
        f"The PD scale looks wrong: {problem} This is not drift. Correct input.pd_scale, or let `coverwatch init` fit "
        "one; check `horizon` too. `coverwatch reset --feed scores` clears the PDs that were loaded."
    )
