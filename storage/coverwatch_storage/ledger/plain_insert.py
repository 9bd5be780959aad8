"""Inserting without `ON CONFLICT` while a feed brings nothing twice, which saves a quarter of Postgres's work."""

from collections import Counter

from coverwatch_storage.db.connection import Connection, one

_FEWEST_ROWS = 1000
# A failed try leaves dead rows, so one is made only after this many batches' worth of rows without a conflict.
_CLEAN_BATCHES = 3
# The conflict is caught on the server, whose log would otherwise record the loan's id.
_ATTEMPT = """
    DO $$ BEGIN
        {insert};
        PERFORM set_config('coverwatch.inserted', 'true', true);
    EXCEPTION WHEN unique_violation THEN
        PERFORM set_config('coverwatch.inserted', 'false', true);
    END $$
"""


class PlainInserts:
    """Decides for one table when to try a plain insert. What ends up stored is the same either way."""

    def __init__(self) -> None:
        self._clean_rows = Counter[int]()  # by model, since its last conflict in this process

    def attempt(self, connection: Connection, model_id: int, insert: str, rows: int) -> bool:
        """Run an INSERT without parameters if it is likely to succeed. Returns whether it did; else it left nothing."""
        if rows < _FEWEST_ROWS or self._clean_rows[model_id] < _CLEAN_BATCHES * rows:
            return False
        connection.execute(_ATTEMPT.format(insert=insert), prepare=False)
        return bool(one(connection, "SELECT current_setting('coverwatch.inserted')::boolean")[0])

    def record(self, model_id: int, rows: int, added: int) -> None:
        """Note how many of a batch's rows were new."""
        self._clean_rows[model_id] = self._clean_rows[model_id] + rows if added == rows else 0
