"""The fields of a score, a label and a reference's row. Those of a score and a label are the ledger's columns."""

from types import NoneType
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_type_hints

_Value = TypeVar("_Value")

Time = int  # microseconds since 1970
# Any label of a PD model may have such a field, which is read under its own name and stored as it is.
# It holds a Time, a float, a str or a bool.
Plain = Annotated[_Value | None, "plain"]
NOT_BOOKED, WITHDRAWN = "not_booked", "withdrawn"


class Score(NamedTuple):
    loan_id: str
    scored_at: Time
    pd: float  # for another task, the prediction
    accepted: bool
    attributes: bytes  # a JSON array, in the order of the model's field names
    no_loan: str | None = None  # NOT_BOOKED or WITHDRAWN, for an applicant who is neither accepted nor declined


class Label(NamedTuple):
    loan_id: str
    is_default: bool | None = None  # None if it gives no outcome
    observed_at: Time | None = None
    defaulted_at: Time | None = None
    tape_status: str | None = None
    value: float | None = None  # for another task, the number or the position of the class
    arrears_at: Plain[Time] = None
    cured_at: Plain[Time] = None
    scored_at: Time | None = None  # for an account that is scored repeatedly, of the score that it is about
    booked_at: Plain[Time] = None
    closed_at: Plain[Time] = None
    excluded: Plain[str] = None  # why the loan has no outcome
    loss: Plain[float] = None  # the amount that was really lost


class ReferenceRow(NamedTuple):
    scored_at: Time | None
    pd: float
    observed_at: Time | None
    defaulted_at: Time | None
    accepted: bool
    is_default: bool | None
    attributes: bytes
    value: float | None = None
    arrears_at: Time | None = None
    weight: float | None = None
    loan_id: str | None = None
    no_loan: str | None = None
    excluded: str | None = None


Event = Score | Label | ReferenceRow
EVENT_TYPES: dict[str, type[Event]] = {"scores": Score, "labels": Label, "reference": ReferenceRow}


class Field(NamedTuple):
    name: str
    kind: type[Any]
    is_optional: bool
    is_plain: bool


def fields_of(event_type: type[Event]) -> tuple[Field, ...]:
    """Return an event's fields, in their order."""
    marked, fields = get_type_hints(event_type, include_extras=True), []
    for name, hint in get_type_hints(event_type).items():
        kinds = get_args(hint) or (hint,)
        fields.append(Field(name, kinds[0], NoneType in kinds, is_plain="plain" in get_args(marked[name])))
    return tuple(fields)


PLAIN_LABEL_FIELDS = {field.name: field.kind for field in fields_of(Label) if field.is_plain}
