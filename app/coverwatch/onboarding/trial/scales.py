"""Fitting `pd_scale` for `init`, on the samples as the proposed settings read them."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from coverwatch.onboarding.choices import Choice
from coverwatch.onboarding.column_names import POINTS
from coverwatch.onboarding.grade_order import in_order
from coverwatch.onboarding.matching import ScaleKind, plain_name
from coverwatch.onboarding.profile import ColumnProfile, is_sheet_error
from coverwatch.onboarding.trial.reading import TRIED_LOANS, CannotTry, DraftReader
from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.checks.headers import unit_of
from coverwatch_monitor.checks.outcomes import known_outcomes, reference_outcomes
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.checks.scales import wrong_scale
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.scales.fitting import fit_grades, fit_points
from coverwatch_monitor.stats.weights import as_effective
from coverwatch_monitor.text import rounded
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder, read_name
from coverwatch_streaming.decoding.parsers.vocabulary import word_of
from coverwatch_streaming.files.paths import expand

_LOANS, _PANEL_SCORES = 200_000, 100_000
_ENOUGH_DEFAULTS, _FEWEST_MISSING_DEFAULTS, _MOST_GRADES = 50, 20, 200
# Points are read on a scale so flat that each PD gives them back.
_FLAT = 1e5
_FLAT_SCALE = {"points": 0, "odds": 1, "points_to_double": _FLAT}
_DEFAULT_GRADE = re.compile(r"(in.?)?default(ed)?|npl|non.?performing", re.IGNORECASE)
_OWN = "If you have the model's own scale, give that instead."


class _Outcomes(NamedTuple):
    pd: Floats
    outcome: Floats
    worth: Floats  # what each loan counts for: 1, unless a reference is weighted
    basis: str  # a sentence on these loans
    overlap: float  # the scores that share each default, and so are no separate evidence
    is_panel: bool


@dataclass
class ScaleFitter:
    """Fits a draft's scale on its samples, or tests the units that were guessed for a PD."""

    reader: DraftReader
    column: ColumnProfile  # the scores' grades or points
    in_reference: bool  # false if there is a reference file, and it lacks that column
    stand_in: dict[str, Any] = field(default_factory=dict)  # if no scale can be fitted, one to try the labels with

    def propose(self, kind: ScaleKind | None) -> None:
        """Add the scale of grades or points to the draft. For a PD, test the units that were guessed for it."""
        draft = self.reader.draft
        if kind is None:
            guessed = [entry for entry in draft.entries if entry.key == "pd_scale"]
            if not guessed or (objection := self._objection()) is None:
                return
            draft.entries = [entry for entry in draft.entries if entry not in guessed]
            if unit_of(self.column.path) or self.column.has_log_odds or not POINTS.search(plain_name(self.column.path)):
                draft.entries += [replace(entry, comment=f"{entry.comment} {objection}") for entry in guessed]
                return
        choice = self._fit(kind or "points")
        draft.set(self._key, choice.value, choice.comment, doubtful=True, active=choice.active)

    @property
    def _key(self) -> str:
        # Points or grades in the scores do not say how a reference without them gives its PDs.
        return "input.pd_scale" if self.in_reference else "input.scores.pd_scale"

    def _fit(self, kind: ScaleKind) -> Choice:
        """Return the fitted scale, or one to fill in if none can be fitted."""
        try:
            return self._grades() if kind == "grades" else self._points()
        except (CannotTry, CoverwatchError) as error:
            names = [name for part in in_order(_grade_names(self.column.counts)) for name in part]
            flat = {"grades": dict.fromkeys(names or ["any"], 0.5)} if kind == "grades" else _FLAT_SCALE
            self.stand_in = {self._key: flat}
            blank: Any = {"grades": dict.fromkeys(names, "?")} if kind == "grades" else None
            comment = (
                f"{self.column.path} looks like {kind}, but no scale could be fitted: {str(error).rstrip('.')}. "
                "Give your own scale here, or run `init` again with a --reference of loans with known outcomes."
            )
            return Choice(
                "pd_scale", blank or {"points": 600, "odds": 50, "points_to_double": 20}, comment, True, False
            )

    def _objection(self) -> str | None:
        """Describe how the reference contradicts the draft's own scale, if it does."""
        try:
            settings = self.reader.settings()
            message = wrong_scale(self._sample(settings, TRIED_LOANS), settings)
            return message and message.partition(" This is not drift.")[0]
        except (CannotTry, CoverwatchError):
            return None  # `check` reports what cannot be read

    def _points(self) -> Choice:
        pd, outcome, worth, basis, *_ = self._outcomes(_FLAT_SCALE)
        points = np.round(_FLAT * np.log((1 - pd) / pd) / math.log(2), 6)
        if not np.ptp(points):
            raise CannotTry("all the loans with a known outcome have the same points")
        scale, is_clear = fit_points(points, outcome, worth)
        way = f"More points mean {'less' if (scale.points_to_double or 0) > 0 else 'more'} risk"
        way += "." if is_clear else ", but the outcomes hardly show it: the points may not rank these loans."
        comment = f"{self.column.path} looks like points. This scale is {basis} {way} {_OWN}"
        return Choice("pd_scale", msgspec.to_builtins(scale), comment, True)

    def _grades(self) -> Choice:
        placed, others = in_order(self._all_grades())
        names = [*placed, *others]
        codes = {name: (at + 1) / (len(names) + 1) for at, name in enumerate(names)}
        pd, outcome, worth, basis, overlap, is_panel = self._outcomes({"grades": codes})
        grade = np.rint(pd * (len(names) + 1)).astype(np.int64) - 1
        loans, defaults = np.bincount(grade, worth, len(names)), np.bincount(grade, worth * outcome, len(names))
        seen = {name: (math.ceil(loans[at] - 1e-9), float(defaults[at])) for at, name in enumerate(names)}
        defaulted = [name for name in names if _is_default_grade(name, placed, seen, is_panel)]
        placed, others = ([name for name in part if name not in defaulted] for part in (placed, others))
        if len(placed) < 2 or not sum(seen[name][0] for name in placed):
            placed, others = [], [*placed, *others]

        def fitted(part: list[str], ordered: bool) -> tuple[dict[str, float], int]:
            n, bad = np.array([seen[name] for name in part]).T
            found = fit_grades(np.ceil(n / overlap).astype(np.int64), bad / overlap, ordered)
            return {name: rounded(pd, 3) for name, pd in zip(part, found.pds, strict=True)}, found.order

        if not any(seen[name][0] for name in (*placed, *others)):
            raise CannotTry("every loan with a known outcome is in a grade for defaults")
        pds, order = fitted(placed, True) if placed else ({}, 0)
        if others:
            pds |= {name: pd for name, pd in fitted([*placed, *others], False)[0].items() if name in others}
        notes = [f"{self.column.path} holds grades. This master scale is {basis}"]
        if order:
            best, worst = (placed[0], placed[-1])[::order]
            notes.append(f"The PDs are smoothed to rise from {best} to {worst}.")
        else:
            pds = dict(sorted(pds.items(), key=lambda entry: entry[1]))
            notes.append("Risk does not follow the grades' names, so they are in the order of their default rates.")
        if unseen := [name for name in pds if not seen[name][1]]:
            notes.append(f"Without a default, and so estimated from the other grades: {', '.join(unseen)}.")
        if defaulted:
            notes.append(f"Taken to mean an account in default: {', '.join(defaulted)}.")
        return Choice("pd_scale", {"grades": pds | dict.fromkeys(defaulted, 1.0)}, " ".join([*notes, _OWN]), True)

    def _all_grades(self) -> list[str]:
        """Return the grades of every row. The profile's sample can lack a rare one."""
        feeds: list[Feed] = ["scores", "reference"] if self.in_reference else ["scores"]
        values = dict.fromkeys(self.column.counts)
        settings = self.reader.settings({self._key: {"grades": {"any": 0.5}}})
        is_whole = len(expand(self.reader.files["scores"])) == 1 and len(self.column.raw) == self.reader.rows
        for source in self.reader.sources(settings, *feeds[is_whole:]):
            values |= dict.fromkeys(value for value in source.values_of("pd") if not isinstance(value, list | dict))
        usual = [number for number in self.column.numbers if number not in self.column.strays]
        # A total at the foot of the file is no grade.
        far = {str(number) for number in self.column.numbers if usual and number > 10 * usual[-1]}
        no_scores = set(
            map(word_of, settings.reading("scores").no_score_values + settings.reading("reference").no_score_values)
        )
        names = [name for name in _grade_names(values) if name not in far and word_of(name) not in no_scores]
        if not 0 < len(names) <= _MOST_GRADES:
            raise CannotTry(f"it has {len(names):,} different values")
        return names

    def _outcomes(self, scale: dict[str, Any]) -> _Outcomes:
        """Return the loans to fit on, with the PDs that `scale` gives them."""
        settings = self.reader.settings({self._key: scale})
        sample = self._sample(settings, _PANEL_SCORES if settings.is_repeated else _LOANS)
        known, whose = reference_outcomes(sample, settings), "the reference's"
        if not sample.is_reference and (settings.reference is None or len({bad for _, bad in known}) < 2):
            known, whose = known_outcomes(sample, settings), "the matured"
        pd, outcome = np.array([loan.pd for loan, _ in known]), np.array([bad for _, bad in known], np.float64)
        defaults = int(outcome.sum())
        if not len(outcome):
            raise CannotTry("no loan has a known outcome yet")
        if not 0 < defaults < len(outcome):
            raise CannotTry(f"{'all' if defaults else 'none'} of {whose} {len(outcome):,} loans defaulted")
        unit = "scores" if settings.is_repeated else "loans"
        distinct = defaults if sample.is_reference else len({loan.id for loan, bad in known if bad})
        basis = f"fitted on {whose} {len(outcome):,} {unit}, of which {defaults:,} defaulted."
        weight = np.array([loan.weight for loan, _ in known], np.float64)
        rate = np.average(outcome, weights=weight)
        if rate > 0.5:
            basis += " That is most of them: if the labels are inverted, so is this scale."
        elif distinct < _ENOUGH_DEFAULTS:
            basis += " So few defaults make it rough."
        return _Outcomes(
            pd, outcome, as_effective(weight, outcome - rate), basis, defaults / distinct, settings.is_repeated
        )

    def _sample(self, settings: ModelSettings, most: int) -> Sample:
        if self.reader.files["reference"] and self.in_reference:
            return self.reader.read(settings, most, "reference").parts[0]
        if not (sample := self.reader.read(settings, most, "scores", "labels").sample).labelled_ids:
            raise CannotTry("there are no labels")
        return sample


def _grade_names(values: Any) -> list[str]:
    """Return one spelling of each grade."""
    names: dict[Any, str] = {}
    for value in values:
        try:
            if (
                not is_placeholder(value)
                and not is_sheet_error(value)
                and len(name := str(read_name(value, "."))) <= 200
            ):
                names.setdefault(word_of(value), name)
        except InvalidEvent:
            continue
    return list(names.values())


def _is_default_grade(name: str, placed: list[str], seen: dict[str, tuple[int, float]], is_panel: bool) -> bool:
    """Return whether a grade is for accounts in default, by its name or its outcomes. An agency's D is one."""
    loans, defaults = seen[name]
    is_agency_d = name.upper() in ("D", "SD", "RD") and any(other.upper()[:3] in ("BBB", "BAA") for other in placed)
    if is_agency_d or _DEFAULT_GRADE.fullmatch(name):
        return is_panel or defaults >= loans / 2
    if is_panel and not defaults and len(placed) > 2 and name in (placed[0], placed[-1]):
        # An account in default cannot default again, so its grade seems the safest, right beside the riskiest.
        rates = {other: seen[other][1] / max(seen[other][0], 1) for other in placed}
        beside = rates[placed[1] if name == placed[0] else placed[-2]]
        return beside == max(rates.values()) and beside * loans >= _FEWEST_MISSING_DEFAULTS
    return loans >= 30 and defaults >= 0.98 * loans
