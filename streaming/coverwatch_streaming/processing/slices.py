"""Running the engine for one bounded stretch of event time."""

from collections.abc import Callable
from dataclasses import dataclass

from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.engine import Engine
from coverwatch_storage.db.background import Background, in_background
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.results import checkpoints

# Bounds a slice's memory, and how long it holds the lock and keeps a shutdown waiting.
SLICE_LOANS = 300_000


@dataclass(frozen=True)
class Slice:
    """The progress of one slice: where it started, the time it reached, and the clock it is heading for."""

    start: int
    reached: int
    clock: int


def compute_slice(
    engine: Engine,
    loans: LedgerLoanSource,
    until: int,
    clock: int,
    write: Callable[[ResultRows, Background], None] | None = None,
) -> tuple[ResultRows, Slice]:
    """Run the engine towards `until`, no further than the next place for a checkpoint.

    After each step, `write` may take rows out of the results, for Postgres to store during the next steps.
    """
    start, spacing, out = engine.next_step(loans), checkpoints.spacing(engine.calendar), ResultRows()
    until = min(until, -(-start // spacing) * spacing)
    with in_background() as background, loans.reading_ahead(background, until, SLICE_LOANS):
        for _ in engine.steps(loans, until, out, SLICE_LOANS):
            if write is not None:
                write(out, background)
    return out, Slice(min(start, engine.position), engine.position, clock)
