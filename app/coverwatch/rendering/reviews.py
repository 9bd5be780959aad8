"""Comments and actions as tables."""

from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_storage.queries.adhoc import Record

_NUMBER, _MODEL = ("id", "No.", "count"), ("about", "Model")
_STATES = {"open": ("neutral", "Open"), "overdue": ("warning", "Overdue"), "closed": ("good", "Closed")}


def comments_table(rows: list[Record]) -> DisplayTable:
    shown = columns(_NUMBER, _MODEL, ("period", "On"), ("author", "By"), ("text", "Comment", "long"))
    standing = [_about(row) for row in rows if row["withdrawn_at"] is None]
    return DisplayTable("Comments", shown, standing, empty="Nobody has commented.", most_shown=len(rows))


def actions_table(rows: list[Record], note: str = "") -> DisplayTable:
    shown = columns(
        *(_NUMBER, _MODEL, ("verdict", "State", "verdict"), ("owner", "Owner"), ("due", "Due", "date")),
        *(("period", "Raised on"), ("what", "Action", "long")),
    )
    rows = [_about(row) | {"verdict": action_state(row), "what": _what(row)} for row in rows]
    return DisplayTable("Actions", shown, rows, note, "No action is open.", most_shown=len(rows))


def action_state(action: Record) -> tuple[str, str]:
    return _STATES[action["state"]]


def _about(row: Record) -> Record:
    return row | {"about": row["model"] or "All"}


def _what(action: Record) -> str:
    closing = f" (Closed by {action['closed_by']}: {action['outcome']})" if action["state"] == "closed" else ""
    return f"{action['text']}{closing}"
