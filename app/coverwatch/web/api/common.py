"""Types that the API routes share."""

from typing import Annotated, Literal

from fastapi import Path, Query
from pydantic import BaseModel, ConfigDict

from coverwatch_monitor.data.impact import Severity

Number = Annotated[int, Path(ge=0, lt=2**63)]  # an id in a path, within the range of Postgres's bigint
State = Literal["pending", "firing", "acknowledged", "resolved"]
Severities = Annotated[list[Severity] | None, Query(description="Only these; `info` is a note. Repeatable.")]
Before = Annotated[int | None, Query(ge=0, lt=2**63, description="Only ids below this, for the next page.")]
Limit = Annotated[int, Query(ge=1, le=10_000)]


class Body(BaseModel):
    """The base of request bodies. It refuses unknown keys."""

    model_config = ConfigDict(extra="forbid")
