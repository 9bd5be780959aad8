"""What an alert means for the business. Incidents are grouped, titled and sized from it."""

from typing import Literal

import msgspec
from msgspec import Struct

from coverwatch_monitor.text import rounded

Cause = Literal["data", "population", "policy", "outcomes"]
AlertKey = tuple[str, str, str, str]  # signal, segment, variable and aspect


class Impact(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An alert's account of its cause. All of it describes `scope`, which need not be the alert's own segment."""

    title: str  # one clause for a risk officer: what has changed, how much, where and since when
    scope: str  # the narrowest segment that explains the alert
    onset: int  # when the cause began, in the time of scoring
    earliest: int  # the earliest that it may have begun, allowing for the signal's lag
    usual: str = ""  # a sentence that sets the size beside what is normal, in the variable's own units
    direction: int = 1  # 1 for a rise, -1 for a fall; for outcomes, 1 is worse than predicted
    size: float | None = None  # the departure from normal, on a scale on which twice as large is twice as bad
    loans: int | None = None  # the applicants or loans that it has affected so far
    usual_pd: float | None = None  # the mean PD before the onset
    mean_pd: float | None = None  # and since
    excess_defaults: float | None = None
    fading: bool = False  # whether recent loans look normal again, though not yet enough to resolve the alert
    evidence: float = 0  # of an alert on defaults, as a multiple of its limit

    def encoded(self) -> str:
        """Return it as JSON. Numbers are rounded, so that every processor writes the same text."""
        fields = msgspec.to_builtins(self, enc_hook=lambda number: number.item())
        short = {name: rounded(value, 5) if isinstance(value, float) else value for name, value in fields.items()}
        return msgspec.json.encode(short).decode()
