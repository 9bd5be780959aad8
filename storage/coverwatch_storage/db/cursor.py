"""The cursor of the pool's connections. It keeps the planner from seeing which model a statement is about.

Postgres takes a model that its statistics lack to have no rows. Any index that starts with `model_id` then looks as
good as the right one, and each look-up of a loan may read all the model's loans. A model is lacking until a tenth of
the table has changed, which in a large ledger can take years. For a subquery's value, Postgres plans as for an
average model.
"""

import re
from functools import lru_cache
from typing import Any, Self

import psycopg

_MODEL_PARAMETER = re.compile(r"\b(model_id|m\.id) = (%(?:\(\w+\))?s)")


class Cursor(psycopg.Cursor[Any]):
    """Sends `model_id = %s` as `model_id = (SELECT %s)`, and likewise `m.id = %s`."""

    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        return super().execute(
            _with_model_hidden(query) if params and isinstance(query, str) else query, params, **options
        )

    def executemany(self, query: Any, params_seq: Any, **options: Any) -> None:
        super().executemany(_with_model_hidden(query), params_seq, **options)


@lru_cache(maxsize=1024)
def _with_model_hidden(query: str) -> str:
    return _MODEL_PARAMETER.sub(r"\1 = (SELECT \2::integer)", query)
