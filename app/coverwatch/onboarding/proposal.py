"""Proposing a model's settings from samples of its feeds."""

import statistics
from pathlib import Path
from typing import Any

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding import column_names
from coverwatch.onboarding.attributes import propose_attributes
from coverwatch.onboarding.choices import Choice
from coverwatch.onboarding.closures import propose_closures
from coverwatch.onboarding.composite_ids import id_partner, joined
from coverwatch.onboarding.conventions import conventions_of, time_choices
from coverwatch.onboarding.leaks import revealing_columns
from coverwatch.onboarding.lives import contract_end_column, propose_booking_window
from coverwatch.onboarding.matching import looks_like_time, match_fields, plain_name, scale_kind
from coverwatch.onboarding.outcome_words import has_outcome_words, is_flag
from coverwatch.onboarding.panels import days_between_scores, period_for
from coverwatch.onboarding.pds import choose_for_horizon, no_score_choices, set_no_scores_apart
from coverwatch.onboarding.periods import propose_period
from coverwatch.onboarding.portfolio import propose_portfolio, version_column
from coverwatch.onboarding.profile import NUMBERED, ColumnProfile, Profile, profile_accounts
from coverwatch.onboarding.questions import Answers
from coverwatch.onboarding.weights import propose_weight, weight_column
from coverwatch_monitor.checks.headers import LIFETIME, months_of
from coverwatch_monitor.settings.input import DECISION_LISTS, OUTCOME_LISTS, Feed
from coverwatch_monitor.times import DAY, MONTH, parse_duration, to_datetime
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.decoding.field_mapping import KAFKA_TIMESTAMP, LIFE_FIELDS
from coverwatch_streaming.decoding.parsers.vocabulary import NO, word_of

_FIELDS: dict[Feed, tuple[str, ...]] = {
    "scores": ("id", "scored_at", "pd", "accepted"),
    "labels": (
        "id",
        "default",
        "status",
        "days_past_due",
        "observed_at",
        "defaulted_at",
        "arrears_at",
        "cured_at",
        *LIFE_FIELDS,
    ),
    "reference": ("scored_at", "pd", "accepted", "default", "observed_at", "defaulted_at", "arrears_at", *LIFE_FIELDS),
}
_NEEDED = {"id": "loan id", "scored_at": "date of scoring", "pd": "PD, points or grade", "default": "outcome"}
_ROWS_PER_LOAN_ON_A_TAPE = 1.5
_SMALLEST_REFERENCE = 500


class Proposal:
    """Guesses a model's settings from the profiles of its feeds."""

    def __init__(self, draft: Draft, profiles: dict[Feed, Profile], answers: Answers, files: list[Path]) -> None:
        """`files` are all the files of scores, of which only the first has a profile."""
        self._draft, self._profiles, self._horizon = draft, profiles, answers.horizon
        self._answers = answers
        self._scores, self._labels = profiles["scores"], profiles.get("labels")
        match_fields(self._scores, "scores")
        for feed in [feed for feed in profiles if feed != "scores"]:
            match_fields(profiles[feed], feed, self._scores.found.get("id") if feed == "labels" else None)
        self.missing: list[str] = []  # a sentence on each field that is needed and was not found
        for profile in profiles.values():
            choose_for_horizon(profile, parse_duration(self._horizon or "12mo") / MONTH)
        self._partners = self._pair_ids()
        self._choices: dict[Feed, dict[str, Choice]] = {}
        self._days_between_scores = self._recognise_panel(files)
        self._is_combined = self._labels is not None and self._labels.name == self._scores.name
        self._date_labels_beside_scores()
        self._unused_statuses = self._drop_statuses_without_defaults()
        self._label_feed = self._kind_of_labels()
        self._no_scores = {"scores": set_no_scores_apart(self._scores)}
        self.pd_column = self._scores.found.get("pd")
        self.scale_kind = None if self.pd_column is None else scale_kind(self.pd_column)
        if self.pd_column is not None and self.scale_kind and (reference := profiles.get("reference")):
            # One scale serves both, even if the reference has PDs too.
            name = plain_name(self.pd_column.path)
            for path, column in reference.columns.items():
                if plain_name(path) == name:
                    reference.found["pd"] = column
        if "reference" in profiles:
            self._no_scores["reference"] = set_no_scores_apart(profiles["reference"])

    @property
    def reference_is_alike(self) -> bool:
        """Whether any reference gives its PDs as the scores do: as grades, as points, or as neither."""
        column = self._profiles["reference"].found.get("pd") if "reference" in self._profiles else None
        return column is None or scale_kind(column) == self.scale_kind

    @property
    def outcome_column(self) -> ColumnProfile | None:
        labelled = (self._profiles[feed] for feed in ("labels", "reference") if feed in self._profiles)
        return next((one.found["default"] for one in labelled if "default" in one.found), None)

    @property
    def rows(self) -> int:
        """About how many rows the first file of scores has."""
        return self._scores.stride * len(next(iter(self._scores.columns.values())).raw)

    def write(self) -> None:
        """Add the proposed settings to the draft."""
        taken = {column.path for profile in self._profiles.values() for column in profile.found.values()}
        taken |= self._propose_filter() | self._unused_statuses
        weight = weight_column(self._profiles.get("reference"), self._scores)
        named = version_column(self._scores), contract_end_column(self._scores), weight
        taken |= {column.path for column in named if column}
        if self.pd_column is not None and self.scale_kind == "grades":
            taken.discard(self.pd_column.path)  # it also divides the book
        described = [feed for feed in ("scores", "reference") if feed in self._profiles]
        if len(described) > 1 and (header := self._scores.header) != self._profiles["reference"].header[: len(header)]:
            taken |= {name for name in header if name.startswith(NUMBERED)}  # the same number may be another column
        attributes_draft, revealing = Draft(), self._revealing()
        attributes = propose_attributes(
            attributes_draft, [self._profiles[feed] for feed in described], taken, revealing
        )
        for feed, profile in self._profiles.items():
            columns = [both[described.index(feed)] for both in attributes.values()] if feed in described else []
            is_tape = feed == "labels" and self._label_feed == "tape"
            profile.found = {name: column for name, column in profile.found.items() if name in _FIELDS[feed]}
            choices = conventions_of(profile, columns, is_tape)
            if "pd" in profile.found:
                choices += no_score_choices(profile.found["pd"], self._no_scores[feed])
            given = [Choice(key.split(".")[-1], value, "") for key, value in self._answers.settings.items()]
            # The user's own spelling of dates is needed for the guesses that follow.
            choices += [choice for choice in given if choice.key in ("date_order", "time_format")]
            self._choices[feed] = {choice.key: choice for choice in choices}
        self._propose_timing()
        self._propose_booking_window()
        self._draft.entries += attributes_draft.entries
        portfolio = propose_portfolio(self._draft, self._scores, revealing, self._answers.gives("exchange_rates"))
        fields = {name: {"scores": column} for name, column in portfolio.items()}
        if weight is not None:
            propose_weight(self._draft, weight)
            fields[plain_name(weight.path)] = {"reference": weight}
        self._propose_fields(
            fields | {name: dict(zip(described, both, strict=True)) for name, both in attributes.items()}
        )
        self._propose_input()
        for key, value in self._answers.settings.items():
            self._draft.override(key, value)

    def _pair_ids(self) -> dict[Feed, str]:
        """Join each feed's ids to the column that they are unique with, if they need one, and return its paths."""
        if (partner := id_partner(self._scores)) is None:
            return {}
        paths = {}
        for feed, profile in self._profiles.items():
            own = next((one for one in profile.columns.values() if one.words == partner.words), None)
            if own is not None and "id" in profile.found:
                paths[feed], profile.found["id"] = own.path, joined(own, profile.found["id"])
            elif feed == "labels":
                self.missing.append(
                    f"Different loans share an id, and only {partner.path} tells them apart. {profile.name} has no "
                    "such column, so its labels could go to the wrong loan: export it with one."
                )
        return paths

    def _recognise_panel(self, files: list[Path]) -> float | None:
        """Return the usual days between an account's scores, if the scores are a panel, and date them as one."""
        found = self._scores.found
        if "id" not in found or "scored_at" not in found:
            return None
        accounts = profile_accounts(self._scores, found["id"].path, files)
        # The likeliest date may be when the account was opened, which is the same in all its rows.
        others = [one for one in self._scores.columns.values() if one.filled > 0.9 and looks_like_time(one)]
        others = [] if self._is_named("scored_at") else others
        for column in [found["scored_at"], *sorted(others, key=lambda one: len(one.counts))]:
            reading = {choice.key: choice.value for choice in time_choices([column], self._scores.is_topic)}
            ids, dates = (accounts.columns.get(one.path) for one in (found["id"], column))
            if ids is not None and (partner := accounts.columns.get(self._partners.get("scores", ""))):
                ids = joined(partner, ids)
            times = dates.times(reading.get("date_order"), reading.get("time_format")) if dates else []
            if days := days_between_scores(ids, times):
                found["scored_at"] = column
                return days
            if ids is None or ids.uniqueness > 0.9:
                break
        return None

    def _date_labels_beside_scores(self) -> None:
        """In a file that holds both, let the score's date be the label's only if that is the account's state."""
        if self._labels is None or not self._is_combined or (scored_at := self._scores.found.get("scored_at")) is None:
            return
        found = self._labels.found
        if "booked_at" in found and found["booked_at"].path == scored_at.path:
            del found["booked_at"]
        if self._days_between_scores and self._tells_states():
            found["observed_at"] = scored_at
        elif "observed_at" in found and found["observed_at"].path == scored_at.path:
            del found["observed_at"]

    def _drop_statuses_without_defaults(self) -> set[str]:
        """Go by the default's date where the status never names a default, and return such statuses' paths.

        A loan that defaulted and was then collected would otherwise count as repaid.
        """
        dropped = set()
        for profile in self._profiles.values():
            status, dates = profile.found.get("default"), profile.found.get("defaulted_at")
            if status is None or dates is None or not dates.counts or "default" in profile.named:
                continue
            if status.path != "default" and not (status.numbers or is_flag(status) or has_outcome_words(status)):
                dropped.add(profile.found.pop("default").path)
        return dropped

    def _tells_states(self) -> bool:
        """Return whether the labels give an account's state in the row's month, and not a score's outcome."""
        found = self._labels.found if self._labels else {}
        if (flag := found.get("default")) is None:
            return "days_past_due" in found and "defaulted_at" not in found
        return not is_flag(flag) or bool(column_names.STATE.search(plain_name(flag.path)))

    def _revealing(self) -> set[str]:
        """Return the plain names of the fields that give away the outcome."""
        reference = self._profiles.get("reference")
        pairs = (self._scores, self._labels), (reference, reference)
        return {
            plain_name(path)
            for described, labels in pairs
            if described and labels
            for path in revealing_columns(described, labels)
        }

    def _kind_of_labels(self) -> str:
        found = self._labels.found if self._labels else {}
        if self._days_between_scores and self._is_combined:
            return "tape" if self._tells_states() else "outcomes" if "default" in found else "defaults_only"
        flag = found.get("default")
        only_defaults = flag is not None and is_flag(flag) and not {word_of(value) for value in flag.counts} & set(NO)
        if self._days_between_scores and (only_defaults or (flag is None and "defaulted_at" in found)):
            return "defaults_only"  # an account can default several times
        # A report of arrears and then of the outcome also makes two rows for a loan.
        rows_per_loan = _ROWS_PER_LOAN_ON_A_TAPE + ("arrears_at" in found) + self._has_rows_of_bookings()
        if "id" in found and "observed_at" in found and found["id"].uniqueness < 1 / rows_per_loan:
            return "tape"
        if "days_past_due" in found and "observed_at" in found and "default" not in found:
            return "tape"
        return "defaults_only" if self._labels is not None and (flag is None or only_defaults) else "outcomes"

    def _has_rows_of_bookings(self) -> bool:
        """Return whether bookings come in rows of their own, as opposed to a date that a tape repeats."""
        booked = self._labels.found.get("booked_at") if self._labels else None
        return booked is not None and booked.filled < 0.9

    def _propose_filter(self) -> set[str]:
        """Propose a filter if several models share the scores, and return the column that it uses."""
        for path, column in self._scores.columns.items():
            is_model = plain_name(path).replace("_", "") in column_names.NAMES["model"]
            if is_model and 1 < len(column.counts) <= 50 and column is not version_column(self._scores):
                values = [value for value, _ in column.counts.most_common()]
                comment = f"Several models seem to share the scores: {', '.join(map(str, values))}. This takes one."
                self._draft.set("input.scores.where", {path: values[0]}, comment, doubtful=True)
                return {path}
        return set()

    def _propose_timing(self) -> None:
        draft, scored = self._draft, self._times("scores", "scored_at")
        if self._horizon is not None:
            draft.set("horizon", self._horizon, "The outcome window that the PD speaks of.")
        elif days := self._days_until_repayments_are_labelled(scored):
            draft.set("horizon", f"{days}d", "The outcome window of the PD: most loans are labelled after this long.")
        elif self.pd_column is not None and (months := months_of(self.pd_column.path) or LIFETIME) != LIFETIME:
            draft.set(
                "horizon", f"{months:g}mo", f"The outcome window of the PD, as the name {self.pd_column.path} says."
            )
        else:
            # Twelve months from one month's end reach another's, in a leap year too.
            year = "12mo" if self._days_between_scores else "365d"
            draft.set(
                "horizon", year, "The outcome window that the PD speaks of. The data do not show it.", doubtful=True
            )
        if self._label_feed == "tape":
            draft.set("label_feed", "tape", "The labels have a row for each loan and month.")
        elif self._label_feed == "defaults_only":
            comment = "No label says repaid, so silence until maturity is taken to mean that."
            if self._unused_statuses:
                comment = f"{min(self._unused_statuses)} never names a default, so only a date of default tells of one."
            draft.set("label_feed", "defaults_only", comment, doubtful=True)
        dated = sorted(at for at in scored if at is not None)
        days_seen = {to_datetime(at).date() for at in dated}
        if self._days_between_scores:
            self._propose_panel(self._days_between_scores)
        elif len(days_seen) > 1 and (
            len({day.day for day in days_seen}) == 1 or all(day.day > 27 for day in days_seen)
        ):
            draft.set("period", "month", "The scores are dated by month.")
        elif not self._scores.is_topic:
            propose_period(draft, dated, self._scores.stride)
        draft.set("timezone", "UTC", "Of period boundaries, and of times without an offset.", active=False)
        propose_closures(draft, days_seen)
        if "reference" not in self._profiles and len(dated) >= 2 * _SMALLEST_REFERENCE and not self._scores.is_topic:
            last = min(dated[max(len(dated) // 4, _SMALLEST_REFERENCE)], dated[0] + 365 * DAY)
            last = max(last, dated[_SMALLEST_REFERENCE])
            comment = (
                "The earliest loans are what later ones are compared with. A file of the model's test set is better."
            )
            draft.set("reference", {"until": to_datetime(last).date()}, comment, doubtful=True)
        elif "reference" not in self._profiles:
            comment = "A file of past scores with their labels. Without one, each segment warms up on its first loans."
            draft.set("reference", "reference.csv", comment, active=False)

    def _propose_booking_window(self) -> None:
        labels = self._labels.found if self._labels else {}
        lists_all = self._is_combined or self._label_feed != "defaults_only" or self._has_rows_of_bookings()
        if self._days_between_scores or not lists_all or not {"id", "booked_at"} <= labels.keys():
            return
        if "id" in self._scores.found:
            scored, booked = self._times_by_id("scores", "scored_at"), self._times_by_id("labels", "booked_at")
            guessed = self._days_until_repayments_are_labelled(self._times("scores", "scored_at")) or 365
            horizon = parse_duration(self._horizon or f"{guessed}d")
            propose_booking_window(self._draft, scored, booked, horizon)

    def _times_by_id(self, feed: Feed, name: str) -> dict[str, int]:
        pairs = zip(self._profiles[feed].found["id"].raw, self._times(feed, name), strict=False)
        return {str(loan): at for loan, at in pairs if at is not None}

    def _propose_panel(self, days: float) -> None:
        comment = f"The ids come back about every {days:g} days, like accounts that are scored again and again."
        self._draft.set("scoring", "repeated", comment, doubtful=True)
        self._draft.set("period", period_for(days), "The period that best fits how often an account is scored.")
        if self._label_feed == "outcomes" and self._labels is not None and self._is_combined:
            comment = (
                f"Takes {self._labels.found['default'].path} as the outcome of the score in its row. If it is the "
                'account\'s state on that date, set "tape", and map observed_at to the date.'
            )
            self._draft.set("label_feed", "outcomes", comment, doubtful=True)

    def _days_until_repayments_are_labelled(self, scored: list[int | None]) -> int | None:
        if (
            self._labels is None
            or self._days_between_scores
            or self._label_feed != "outcomes"
            or "id" not in self._scores.found.keys() & self._labels.found
        ):
            return None
        scored_at = dict(zip(map(str, self._scores.found["id"].raw), scored, strict=False))
        pairs = zip(map(str, self._labels.found["id"].raw), self._times("labels", "observed_at"), strict=False)
        waits = [round((at - start) / DAY) for loan, at in pairs if at is not None and (start := scored_at.get(loan))]
        usual = statistics.mode(waits) if waits else 0
        return usual if usual > 0 and sum(abs(wait - usual) <= 1 for wait in waits) > 0.6 * len(waits) else None

    def _times(self, feed: Feed, name: str) -> list[int | None]:
        column, choices = self._profiles[feed].found.get(name), self._choices[feed]
        order, time_format = (choices[key].value if key in choices else None for key in ("date_order", "time_format"))
        return [] if column is None else column.times(order, time_format)

    def _propose_fields(self, attributes: dict[str, dict[Any, ColumnProfile]]) -> None:
        if self._labels is not None and self._label_feed == "tape":
            if "default" in self._labels.found and not is_flag(self._labels.found["default"]):
                self._labels.found["status"] = self._labels.found.pop("default")
        elif self._labels is not None:
            self._labels.found.pop("days_past_due", None)
        built_in = {
            name: {feed: one.found[name] for feed, one in self._profiles.items() if name in one.found}
            for name in dict.fromkeys(name for fields in _FIELDS.values() for name in fields)
        }
        for feed, partner in self._partners.items():
            if feed in built_in["id"]:
                comment = f"The id is unique only together with {partner}."
                self._draft.set(f"input.{feed}.fields.id", [partner, built_in["id"][feed].path], comment, doubtful=True)
        for name, columns in (built_in | attributes).items():
            if name == "id" and self._partners:
                continue
            paths = {feed: column.path for feed, column in columns.items()}
            unusual = {feed: path for feed, path in paths.items() if not self._needs_no_mapping(feed, name, path)}
            # The scale's own comment asks for a check.
            is_graded = name == "pd" and self.scale_kind is not None
            doubtful = (
                name in built_in
                and not is_graded
                and not self._is_named(name)
                and any(not _is_usual_name(name, path) for path in unusual.values())
            )
            comment = "A guess from its name and values." if doubtful else ""
            # Under `fields` a name holds for every feed that can have the field.
            is_common = all(feed in paths for feed in self._profiles if name in _FIELDS[feed])
            if len(set(paths.values())) == 1 and unusual and is_common:
                self._draft.set(f"fields.{name}", next(iter(paths.values())), comment, doubtful=doubtful)
            else:
                for feed, path in unusual.items():
                    self._draft.set(f"input.{feed}.fields.{name}", path, comment, doubtful=doubtful)
        self._ask_for_missing(built_in)
        self._ask_for_default_dates()

    def _ask_for_default_dates(self) -> None:
        """Add a doubt if the labels are each loan's latest status, with nothing to tell when a default came."""
        found = self._labels.found if self._labels else {}
        is_status = "default" in found and "status" in found["default"].words and not is_flag(found["default"])
        if is_status and self._label_feed == "outcomes" and not {"defaulted_at", "observed_at"} & found.keys():
            comment = (
                "The statuses have no date. So a default at any age counts as one within the horizon, and open loans "
                "are left out. Name the column with the date of default here, or set horizon to the loans' term."
            )
            self._draft.set("input.labels.fields.defaulted_at", "", comment, doubtful=True, active=False)

    def _ask_for_missing(self, built_in: dict[str, dict[Feed, ColumnProfile]]) -> None:
        needed: list[tuple[Feed, str]] = [("scores", "id"), ("scores", "scored_at"), ("scores", "pd"), ("labels", "id")]
        for feed, name in [*needed, ("reference", "pd"), ("reference", "default")]:
            by_date = name == "default" and feed in built_in["defaulted_at"] and self._label_feed == "defaults_only"
            if feed not in self._profiles or feed in built_in[name] or by_date:
                continue
            profile, key = self._profiles[feed], f"input.{feed}.fields.{name}"
            if name == "scored_at" and profile.is_topic:
                comment = "No field holds a time. The record's timestamp will do, unless the topic was backfilled."
                self._draft.set(key, KAFKA_TIMESTAMP, comment, doubtful=True)
            else:
                comment = (
                    f"Nothing in {profile.name} looks like it. Name one of: {', '.join(list(profile.columns)[:40])}."
                )
                self._draft.set(key, "", comment, doubtful=True, active=False)
                self.missing.append(
                    f"{profile.name} seems to have no {_NEEDED[name]}, and cannot be loaded without one. Add such a "
                    f"column, or run `init` again with --field {name}=COLUMN."
                )

    def _is_named(self, name: str) -> bool:
        return any(name in profile.named for profile in self._profiles.values())

    def _needs_no_mapping(self, feed: Feed, name: str, path: str) -> bool:
        return path == name or (not self._profiles[feed].is_topic and folded(path) == folded(name))

    def _propose_input(self) -> None:
        """Add the feeds' conventions to the draft.

        One goes under `input` if every feed that it could concern agrees, and else under each feed's own table.
        """
        concerns = {"pd_scale": "pd", "no_score_values": "pd"} | dict.fromkeys(DECISION_LISTS, "accepted")
        concerns |= dict.fromkeys((*OUTCOME_LISTS, "inverted_labels"), "default")
        for key in dict.fromkeys(key for choices in self._choices.values() for key in choices):
            made = {feed: choices[key] for feed, choices in self._choices.items() if key in choices}
            feeds = [feed for feed in self._profiles if concerns.get(key, "") in ("", *_FIELDS[feed])]
            first = next(iter(made.values()))
            common = key != "columns" and all(feed in made and made[feed].value == first.value for feed in feeds)
            for table, choice in (
                [("input", first)] if common else [(f"input.{feed}", one) for feed, one in made.items()]
            ):
                self._draft.set(
                    f"{table}.{key}", choice.value, choice.comment, doubtful=choice.doubtful, active=choice.active
                )


def _is_usual_name(field: str, path: str) -> bool:
    known = column_names.NAMES["default" if field == "status" else field]
    return bool({plain_name(path).replace("_", ""), folded(path.replace(".", ""))} & set(known))
