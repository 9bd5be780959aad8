"""The methods of `Monitor` for packs, comments, actions and sign-offs."""

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from coverwatch.reporting import reviews
from coverwatch_storage.db.connection import Database
from coverwatch_streaming.runtime import audit_now


class Reviews:
    """What a monitor offers for the review of a month or a quarter."""

    database: Database

    def pack(self, period: str, out: str | os.PathLike[str], *, models: Sequence[str] = (), fresh: bool = False) -> str:
        """Write a period's monitoring pack, as `coverwatch report` does.

        Args:
            period: A quarter such as "2026Q3", or a month such as "2026-09".
            out: The HTML file. The workbook goes beside it.
            models: The names of the models to cover. Else all.
            fresh: Make the pack anew, even if one has been signed.

        Returns:
            The SHA-256 of the HTML file.

        Raises:
            UsageError: The period has no figures, or a model is unknown.
        """
        from coverwatch.reporting.document import write_files

        files = reviews.issue(self.database, period, _names(models), fresh=fresh).files
        write_files(Path(out), files.html, files.xlsx)
        return files.hash

    def comment(self, text: str, *, model: str | None = None, period: str | None = None) -> int:
        """Add a comment to a period's pack, as `coverwatch comments add` does.

        Args:
            text: The comment.
            model: The model that it is about. Else it is about all.
            period: The quarter or the month. Else the last complete quarter.

        Returns:
            The comment's number.

        Raises:
            UsageError: The text is empty, or the model is unknown.
        """
        return int(reviews.comment(self.database, audit_now(), text, model, period)["id"])

    def withdraw_comment(self, comment: int) -> None:
        """Take a comment out of the packs that are not signed yet.

        Args:
            comment: The comment's number.

        Raises:
            UsageError: The comment is unknown, or has been withdrawn.
        """
        reviews.withdraw_comment(self.database, audit_now(), int(comment))

    def add_action(
        self, text: str, owner: str, due: str | date, *, model: str | None = None, period: str | None = None
    ) -> int:
        """Add an action, as `coverwatch actions add` does. It is in every pack until it is closed.

        Args:
            text: What is to be done.
            owner: Who is to do it.
            due: By which day.
            model: The model that it is about. Else it is about all.
            period: The quarter or the month in whose review it is raised. Else the last complete quarter.

        Returns:
            The action's number.

        Raises:
            UsageError: The text or the owner is empty, the day is not a date, or the model is unknown.
        """
        day = due if isinstance(due, str) else f"{due:%Y-%m-%d}"
        return int(reviews.add_action(self.database, audit_now(), text, owner, day, model, period)["id"])

    def close_action(self, action: int, outcome: str, *, period: str | None = None) -> None:
        """Close an action, as `coverwatch actions close` does.

        Args:
            action: The action's number.
            outcome: What was done.
            period: The quarter or the month in whose review it is closed. Else the last complete one.

        Raises:
            UsageError: The outcome is empty, or the action is unknown or closed.
        """
        reviews.close_action(self.database, audit_now(), int(action), outcome, period)

    def sign_off(
        self,
        period: str,
        hash: str | None = None,
        *,
        models: Sequence[str] = (),
        note: str | None = None,
        fresh: bool = False,
    ) -> str:
        """Sign a period's pack, as `coverwatch sign-off` does. It is stored, and never changes.

        Args:
            period: The quarter or the month.
            hash: What `pack` returned. Any other pack is then refused.
            models: The models that the pack was asked for. Else all.
            note: Such as your role. It is recorded in the view `sign_offs`.
            fresh: Sign a new pack in place of one that was signed.

        Returns:
            The SHA-256 of the pack's HTML file.

        Raises:
            UsageError: The period is not over, the pack has another hash, or you have signed it already.
        """
        return reviews.sign_off(self.database, audit_now(), period, _names(models), digest=hash, note=note, fresh=fresh)


def _names(models: Sequence[str]) -> Sequence[str]:
    return [models] if isinstance(models, str) else models
