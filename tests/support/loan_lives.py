"""Simulated books whose loans are as real ones are: not taken up, sold, short, miscalibrated or reported in batches."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from coverwatch_monitor.data.loans import UNLABELLED, Exit
from coverwatch_monitor.times import DAY, NEVER


def _draw(loans, salt):
    return np.random.default_rng([len(loans), salt]).random(len(loans))


def _leaving(loans, chosen, kind, at):
    return replace(
        loans,
        outcome=np.where(chosen, UNLABELLED, loans.outcome),
        reported_at=np.where(chosen, NEVER, loans.reported_at),
        exit=np.where(chosen, kind, Exit.NONE),
        exit_at=np.where(chosen, at, NEVER),
    )


def never_booked(share, window_days=30):
    return lambda loans: _leaving(loans, _draw(loans, 1) < share, Exit.NOT_BOOKED, loans.scored_at + window_days * DAY)


def indeterminate(share, age_days=365):
    """Leave good loans without an outcome at the horizon, the riskier ones more often."""

    def change(loans):
        chosen = (loans.outcome == 0) & (_draw(loans, 2) < share * loans.pd / loans.pd.mean())
        return _leaving(loans, chosen, Exit.EXCLUDED, loans.scored_at + age_days * DAY)

    return change


def sold(share, age_days):
    """Sell a share of the loans that have not defaulted by an age."""

    def change(loans):
        at = loans.scored_at + age_days * DAY
        return _leaving(loans, (_draw(loans, 3) < share) & (loans.reported_at > at), Exit.EXCLUDED, at)

    return change


def short_terms(share, term_days, known_by_then, since=None):
    """End some contracts early, from a time on. Their PDs are cut to the share of defaults that fall due by then."""

    def change(loans):
        short = (_draw(loans, 4) < share) & (since is None or loans.scored_at >= since)
        ends_at = loans.scored_at + np.where(short, term_days, 1500) * DAY
        escapes = loans.reported_at > ends_at
        return replace(
            loans,
            pd=np.where(short, loans.pd * known_by_then, loans.pd),
            ends_at=ends_at,
            outcome=np.where(escapes, np.minimum(loans.outcome, 0), loans.outcome),
            reported_at=np.where(escapes, NEVER, loans.reported_at),
        )

    return change


def with_slope(slope, centre=-3.3):
    """Return true log odds that follow the PDs' with a slope."""
    return lambda loans, _: centre + slope * (logit(loans.pd) - centre)


def with_pds_times(odds):
    return lambda loans: replace(loans, pd=expit(logit(loans.pd) + np.log(odds)))


def in_batches(months, day=21, skipped=(), late=()):
    """Report each stretch of months' defaults on a day of the month after it. Batches are counted from the first."""

    def change(loans):
        month = np.minimum(loans.reported_at, 2**60).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        batch = month // months + 1
        number = batch - batch.min()
        batch += np.isin(number, skipped)
        start = (batch * months).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
        at = start + (day - 1 + 9 * np.isin(number, late)) * DAY
        return replace(loans, reported_at=np.where(loans.reported_at < NEVER, at, NEVER))

    return change


def down_sampled(kept):
    """Keep every default and a share of the good loans, with their weights."""

    def change(loans):
        weighted = replace(loans, weight=np.where(loans.outcome == 1, 1, 1 / kept))
        return weighted.take((loans.outcome == 1) | (_draw(loans, 5) < kept))

    return change
