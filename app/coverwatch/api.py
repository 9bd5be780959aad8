"""The Python API for notebooks and scripts: replay DataFrames, and read the views as DataFrames."""

import os
import tempfile
import warnings
import weakref
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd

from coverwatch.api_reviews import Reviews
from coverwatch.comparison.compare import compare_models
from coverwatch.comparison.result import ModelComparison
from coverwatch.config.loader import FILE_NAME, Config, load_config
from coverwatch.config.toml_draft import Draft
from coverwatch.console.progress import Progress
from coverwatch.remedies.proposal import propose
from coverwatch.remedies.result import Remedy
from coverwatch.services import adjusting
from coverwatch.services.database import open_database
from coverwatch.services.dataframes import Data, as_file, as_frame
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch.services.replay import Replay, parse_instant, parse_window, stored_mistakes
from coverwatch.sets.source import load_thresholds
from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_shared.thresholds import Prediction
from coverwatch_storage.queries.adhoc import fetch
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.processing import accepting
from coverwatch_streaming.runtime import audit_now


@dataclass(frozen=True)
class Replayed:
    """The counts of events that one `Monitor.replay` read.

    Attributes:
        scores: How many scores were usable.
        labels: How many labels were usable.
        rejected: How many events were set aside. The view `rejected_events` has the reasons.
    """

    scores: int
    labels: int
    rejected: int


class Monitor(Reviews):
    """Opens the database and the models of one settings file. Close it, or use it in a `with` block.

    Args:
        config: The settings file. Else the one that COVERWATCH_CONFIG names, else ./coverwatch.toml.

    Attributes:
        config: The settings as they were read.
        database: The open database. An embedded one is created if the settings name none.

    Raises:
        UsageError: The settings are missing or wrong.
        CoverwatchError: The database cannot be opened.
    """

    def __init__(self, config: str | os.PathLike[str] | None = None) -> None:
        self._open(load_config(None if config is None else Path(config)), ExitStack())

    @classmethod
    def temporary(
        cls, model: str = "loans", *, reference: Data | dict[str, date] | None = None, **settings: Any
    ) -> Self:
        """Open a monitor of one model, in an embedded database that is deleted when it is closed.

        Args:
            model: The model's name.
            reference: Past scores with their labels, as a DataFrame or a file's path. Or dates, such as
                `{"until": date(2024, 1, 1)}`, to take the reference from the replayed loans.
            **settings: The model's settings, as in docs/reference/settings.md. `horizon` is required.

        Returns:
            The open monitor.

        Raises:
            UsageError: A setting is missing, unknown or wrong.
        """
        with ExitStack() as stack:
            folder, draft = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coverwatch-"))), Draft()
            if reference is not None:
                settings["reference"] = (
                    reference if isinstance(reference, dict) else str(as_file(reference, folder, "reference"))
                )
            for key, value in settings.items():
                if value is not None:
                    draft.set(key, value)
            (folder / FILE_NAME).write_text(draft.render("models", model), encoding="utf-8")
            # Ignore COVERWATCH_DATABASE_URL: a temporary monitor must not write to a real database.
            config = replace(load_config(folder / FILE_NAME), database_url=None)
            if model not in config.models:
                raise UsageError(
                    config.broken_models.get(model, 'give the outcome window, such as horizon="365d"').removeprefix(
                        f"{config.path}: "
                    )
                )
            monitor = cls.__new__(cls)
            monitor._open(config, stack.pop_all())
        return monitor

    def replay(
        self,
        scores: Data | None = None,
        labels: Data | None = None,
        *,
        model: str | None = None,
        as_of: str | date | None = None,
    ) -> Replayed:
        """Load scores and labels and compute the figures, as `coverwatch replay` does.

        Likely mistakes in the data, and the reasons for rejected events, are issued as Python warnings.

        Args:
            scores: Score events, as a DataFrame or the path of a file or folder.
            labels: Label events, likewise. One frame can be given as both scores and labels.
            model: The model's name. Needed only if the settings have several.
            as_of: Advance the model's clock to this time; later events wait. Else to the end of the newest
                event's period, if that is past. A time without an offset is in the model's time zone.

        Returns:
            The counts of usable and rejected events.

        Raises:
            UsageError: The model is unknown, or `as_of` is not a time or is before a clock that is not in the future.
            CoverwatchError: A frame or file cannot be read safely. Nothing is loaded then.
        """
        name, settings = self.config.model(model)
        given: dict[Feed, Data | None] = {"scores": scores, "labels": labels}
        until = (
            None
            if as_of is None
            else parse_instant(as_of if isinstance(as_of, str) else as_of.isoformat(), settings, "as_of")
        )
        with tempfile.TemporaryDirectory(prefix="coverwatch-") as folder:
            files = [
                (feed, path)
                for feed, data in given.items()
                if data is not None
                for path in expand([as_file(data, Path(folder), feed)])
            ]
            try:
                loaded = Replay(name, settings, self.config.file, files, until).run(self.database, Progress())
            except CoverwatchError as error:
                raise type(error)(str(error).replace(f"{folder}{os.sep}", "the frame of ")) from None
        messages = [note for source, _ in loaded for note in source.notes]
        messages += [
            f"{count:,} {source.feed} were set aside: {cause}"
            for source, tally in loaded
            for cause, count in tally.causes.most_common(3)
        ]
        for message in [*messages, *stored_mistakes(self.database, name)]:
            warnings.warn(message, stacklevel=2)
        usable = {feed: sum(tally.usable for source, tally in loaded if source.feed == feed) for feed in given}
        return Replayed(usable["scores"], usable["labels"], sum(tally.rejected for _, tally in loaded))

    def views(self) -> list[str]:
        """List the SQL views of the schema `monitoring`.

        Returns:
            Their names, sorted.
        """
        return [
            name
            for (name,) in fetch(
                self.database, "SELECT viewname FROM pg_views WHERE schemaname = 'monitoring' ORDER BY 1"
            ).rows
        ]

    def view(self, name: str, model: str | None = None) -> pd.DataFrame:
        """Read a whole view of the schema `monitoring`.

        Args:
            name: One of the names that `views` returns.
            model: Only this model's rows. Else every model's.

        Returns:
            The view's rows, with times in UTC.

        Raises:
            UsageError: There is no such view.
        """
        if name not in (known := self.views()):
            raise UsageError(f"there is no view {name!r}: choose from {', '.join(known)}")
        query = f'SELECT * FROM monitoring."{name}" v'
        return (
            self.sql(f"{query} ORDER BY v")
            if model is None
            else self.sql(f"{query} WHERE model = %s ORDER BY v", model)
        )

    def sql(self, query: str, *parameters: Any) -> pd.DataFrame:
        """Run one read-only query on the views.

        Args:
            query: The SQL, with a `%s` for each parameter.
            *parameters: The values for the placeholders, in order.

        Returns:
            The result's rows, with times in UTC.

        Raises:
            UsageError: Postgres refuses the query, as it does any that writes.
        """
        return as_frame(fetch(self.database, query, *parameters))

    def predict(
        self,
        output: Any,
        segments: dict[str, Any] | None = None,
        *,
        id: str | int | None = None,
        model: str | None = None,
    ) -> Prediction:
        """Make one prediction set from the thresholds in the database. A scoring service should use `Client`.

        Args:
            output: The model's output for the applicant, as for `Client.predict`.
            segments: The applicant's value of each segment field, or None where it is missing.
            id: The applicant's id, as in the score event. Only a multi-class model needs it.
            model: The model's name. Needed only if the settings have several.

        Returns:
            The set or interval, with the threshold behind it.

        Raises:
            UsageError: The model is unknown, the output does not suit it, or a segment field or the id is left out.
        """
        return load_thresholds(self.database, self.config.model_name(model)).predict(output, segments or {}, id)

    def compare(
        self,
        champion: str,
        challenger: str,
        start: str | date | None = None,
        end: str | date | None = None,
        *,
        cutoff: float | None = None,
        basis: Literal["auto", "matured", "reported"] = "auto",
    ) -> ModelComparison:
        """Set a champion beside its challenger on the loans that both scored, as `coverwatch compare` does.

        Args:
            champion: The model whose decisions were acted on.
            challenger: The model to set beside it. Labels loaded for either serve both.
            start: Only the loans scored from this time, as a date or ISO 8601 text.
            end: Only the loans scored before this time.
            cutoff: The PD from which applicants are declined, for the swap set. Else the setting `cutoff`.
            basis: "matured" for final outcomes, or "reported" for the defaults reported so far. "auto" takes the
                first once the matured loans have 30 defaults.

        Returns:
            The paired tests of AUC and Brier score, each model's calibration, and the swap sets.

        Raises:
            UsageError: A model is unknown or has no PDs, or the two have no loan in common.
        """
        return compare_models(self.database, champion, challenger, start, end, cutoff, basis)

    def accept(self, incident: int, reason: str | None = None, *, undo: bool = False) -> None:
        """Take an incident's change as the new normal, as `coverwatch accept` does. That ends it, and no other.

        Args:
            incident: The incident's id.
            reason: Why the change is normal. It is recorded in the view `acceptances`. Only `undo` needs none.
            undo: Take the acceptance back, so that the same incident opens again.

        Raises:
            UsageError: The reason is missing, or the incident is unknown, has ended or is about a feed. With `undo`,
                it is not accepted, or retention has frozen the figures.
        """
        accepting.accept(self.database, audit_now(), int(incident), reason, undo=undo)

    def remedy(self, incident: int) -> Remedy:
        """Propose a recalibration and a cut-off for an incident, as `coverwatch remedy` does.

        Args:
            incident: The incident's id.

        Returns:
            The odds ratio with its interval and the cut-offs' effects; or why recalibrating cannot help; or for a
            broken field, the applicants to score again.

        Raises:
            UsageError: The incident is unknown.
        """
        with read_snapshot(self.database) as scope:
            return propose(scope, int(incident))

    def adjust(
        self,
        odds_ratio: float,
        duration: str,
        reason: str,
        *,
        segment: str = "all",
        start: str | date | None = None,
        owner: str | None = None,
        slope: float = 1,
        pivot: float | None = None,
        model: str | None = None,
    ) -> int:
        """Add an adjustment, as `coverwatch adjustments add` does.

        Args:
            odds_ratio: The factor on the odds of default.
            duration: How long it lasts, such as "180d".
            reason: Why it is needed. It is recorded in the view `adjustments`.
            segment: The segment, such as "region=south".
            start: Its first day or time. Else it applies at once.
            owner: Who answers for it. Else the system's user.
            slope: A factor on the spread of the log odds.
            pivot: With a slope, the PD that has exactly the odds ratio.
            model: The model's name. Needed only if the settings have several.

        Returns:
            The adjustment's number.

        Raises:
            UsageError: The ratio is absurd, the start is in the past, or it overlaps another adjustment.
        """
        added = adjusting.add(
            self.database,
            audit_now(),
            self.config.http,
            self.config.model_name(model),
            segment=segment,
            odds_ratio=odds_ratio,
            start=start.isoformat() if isinstance(start, date) else start,
            duration=duration,
            reason=reason,
            owner=owner,
            slope=slope,
            pivot=pivot,
        )
        return int(added["id"])

    def diagnose(
        self,
        start: str | date | None = None,
        end: str | date | None = None,
        *,
        alert: int | None = None,
        incident: int | None = None,
        segment: str = "all",
        model: str | None = None,
        seed: int = 0,
    ) -> Diagnosis:
        """Find the cause of an incident, an alert or a window's shift, as `coverwatch diagnose` does.

        Args:
            start: The window holds the applicants scored from this time, as a date or ISO 8601 text.
            end: The window's end, which is not part of it.
            alert: An alert's id, in place of the window, segment and model. Its page then shows the result.
            incident: An incident's id, likewise.
            segment: The window's segment, such as "grade=A".
            model: The model's name. Needed only if the settings have several.
            seed: Fixes the random splits.

        Returns:
            The features that drive the shift, the weak spots, and the part that the population's mix explains.

        Raises:
            UsageError: The window is incomplete or has no applicants, or the alert is unknown or is about the data.
        """
        from coverwatch.analysis.diagnose.causes import diagnose_alert, diagnose_incident
        from coverwatch.analysis.diagnose.drift import diagnose_window

        if incident is not None:
            return diagnose_incident(self.database, int(incident), seed)
        if alert is not None:
            return diagnose_alert(self.database, int(alert), seed)
        name = self.config.model_name(model)
        return diagnose_window(self.database, name, *parse_window(self.database, name, start, end), segment, seed)

    def explore(
        self,
        start: str | date,
        end: str | date,
        budget: float,
        *,
        budget_in: Literal["loans", "loss"] = "loans",
        loss: float = 1,
        margin: float = 0,
        exposure: str | None = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Recommend declined applicants whose labels are most worth buying, as `coverwatch explore` does.

        The recommendation is also stored in the view `exploration`.

        Args:
            start: The window holds the applicants scored from this time, as a date or ISO 8601 text.
            end: The window's end, which is not part of it.
            budget: How much to explore, in the unit of `budget_in`.
            budget_in: "loans" for a number of loans, or "loss" for an expected loss.
            loss: The loss on a default.
            margin: The margin on a good loan.
            exposure: A stored field, such as the amount, that `loss` and `margin` are shares of.
            model: The model's name. Needed only if the settings have several.

        Returns:
            The least certain applicants first, with rank, id, pd, uncertainty, expected_loss and expected_cost.

        Raises:
            UsageError: An argument is out of range, or the model has no PDs, labelled reference or such exposure.
        """
        from coverwatch.analysis.explore.exploration import explore_window
        from coverwatch.analysis.explore.uncertainty import Costs

        if budget_in not in ("loans", "loss"):
            raise UsageError(f'budget_in is {budget_in!r}: choose "loans" or "loss"')
        window = parse_window(self.database, name := self.config.model_name(model), start, end)
        return explore_window(self.database, name, window, budget, budget_in == "loss", Costs(margin, loss), exposure)

    def close(self) -> None:
        """Close the database. A temporary monitor's data is deleted."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, config: Config, stack: ExitStack) -> None:
        for doubt in config.doubts():
            warnings.warn(doubt, stacklevel=3)
        # A notebook rarely closes anything, and an embedded server must not outlive it.
        self.config, self._close = config, weakref.finalize(self, stack.close)
        self.database = stack.enter_context(open_database(config, create=True))
