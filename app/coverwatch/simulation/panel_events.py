"""A simulated panel as the events that a bank's systems would send."""

from collections.abc import Iterable, Iterator

import numpy as np

from coverwatch.simulation.events import Event, as_events, as_times, score_columns
from coverwatch.simulation.panel import Panel
from coverwatch_monitor.arrays import Ints

FIELDS = ("region", "grade", "utilisation")


def panel_scores(panel: Panel, months: Iterable[int] | None = None, *, outcomes: bool = False) -> Iterator[Event]:
    """Yield the scores of some months, or of all. With `outcomes`, each has its own outcome beside it."""
    for month in range(panel.scenario.months) if months is None else months:
        loans = panel.scores(month)
        columns = {"id": account_ids(panel.account[month]), **score_columns(loans, FIELDS)}
        if outcomes:
            dates = np.where(loans.outcome, as_times(loans.reported_at), "").tolist()
            columns |= {"default": loans.outcome.tolist(), "defaulted_at": dates}
        yield from as_events(columns)


def panel_defaults(panel: Panel, months: int) -> Iterator[Event]:
    """Yield a label for each default in the months after the first scores, and another when it cures."""
    began = np.zeros(panel.scenario.accounts, np.int64)
    for month in range(months):
        defaults, cures = panel.defaults_on[month] > 0, panel.cures_on[month] > 0
        began = np.where(defaults, panel.defaulted_at(month), began)
        cured = as_times(panel.cured_at(month)[cures])
        for rows, observed, ended in (
            (defaults, as_times(began[defaults]), [""] * defaults.sum()),
            (cures, cured, cured),
        ):
            ids, dates = account_ids(panel.account[month][rows]), as_times(began[rows])
            yield from as_events({"id": ids, "defaulted_at": dates, "observed_at": observed, "cured_at": ended})


def account_ids(accounts: Ints) -> list[str]:
    return [f"A{account:09}" for account in accounts.tolist()]
