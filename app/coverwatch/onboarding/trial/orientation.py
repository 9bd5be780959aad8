"""Turning the PDs or the labels round, where the draft reads one of them the wrong way."""

from typing import Any

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.choices import MOST_DEFAULTS
from coverwatch.onboarding.outcome_words import is_flag, named_side
from coverwatch.onboarding.profile import ColumnProfile
from coverwatch.onboarding.trial.outcomes import CLEAR, Outcomes
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue

_OPPOSITE = {None: "repayment", "percent": "repayment_percent", "log_odds": "repayment_log_odds"}
_OPPOSITE |= {"repayment": "probability", "repayment_percent": "percent", "repayment_log_odds": "log_odds"}


def turn_round(
    draft: Draft, settings: ModelSettings, tried: list[Outcomes], pd: ColumnProfile, flag: ColumnProfile | None
) -> None:
    """Invert the PDs or the labels if they rank backwards, and the default rate then fits.

    The outcomes cannot tell which of the two it is. The columns' names can, and that most loans do not default.
    """
    found = min((one for one in tried if one.has_both), key=lambda one: one.ranking, default=None)
    if settings.has_scale or found is None or found.ranking > -CLEAR or any(one.ranking > CLEAR for one in tried):
        return
    is_repayment = str(settings.reading("scores").pd_scale).startswith("repayment")
    against_pd = _is_read_as_named(pd, is_repayment)
    against_flag = flag is not None and _is_read_as_named(flag, settings.reading("labels").inverted_labels)
    of_pds = against_pd + 1.5 * (found.rate > MOST_DEFAULTS)
    of_labels = against_flag + 1.5 * (found.rate < 1 - MOST_DEFAULTS)
    turns_labels = flag is not None and is_flag(flag) and of_labels < of_pds
    gap, turned_gap = abs(found.mean_pd - found.rate), abs(1 - found.mean_pd - found.rate)
    if turned_gap > (gap / 2 if (against_flag if turns_labels else against_pd) else gap + 0.1):
        return
    seen = f"Read the other way, the AUC is {found.auc:.2f}, and {found.rate:.0%} of the loans default"
    seen += f" at a mean PD of {found.mean_pd:.0%}."
    if flag is not None and turns_labels:
        inverted = not settings.reading("labels").inverted_labels
        comment = f"1 in {flag.path} is taken to mean {'repaid' if inverted else 'a default'}. {seen}"
        _replace(draft, "inverted_labels", {"labels": inverted, "reference": inverted}, comment)
    else:
        feeds: list[Feed] = ["scores", "reference"] if isinstance(settings.reference, str) else ["scores"]
        scales = {feed: _OPPOSITE.get(settings.reading(feed).pd_scale) or "probability" for feed in feeds}  # type: ignore[arg-type]
        comment = f"{pd.path} is taken as a probability of {'default' if is_repayment else 'repayment'}. {seen}"
        _replace(draft, "pd_scale", scales, comment)


def _is_read_as_named(column: ColumnProfile, as_repayment: bool) -> bool:
    return named_side(column) is (LabelValue.GOOD if as_repayment else LabelValue.DEFAULT)


def _replace(draft: Draft, key: str, values: dict[Feed, Any], comment: str) -> None:
    draft.entries = [entry for entry in draft.entries if entry.key != key]
    is_common = len(set(values.values())) == 1
    for table, value in {"input" if is_common else f"input.{feed}": value for feed, value in values.items()}.items():
        draft.set(f"{table}.{key}", value, comment, doubtful=True)
