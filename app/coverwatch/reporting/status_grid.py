"""A pack's first page: a grid of models by measure."""

from dataclasses import dataclass

from coverwatch.rendering.formats import counted
from coverwatch.rendering.plans import StatusCell, in_order
from coverwatch.rendering.tables import Column, DisplayTable, columns
from coverwatch_monitor.settings.plan import measure_of
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes

_TONES = ("critical", "warning", "neutral", "good")
# As many as fit across a sheet of A4. Further measures go into a second grid.
_MOST_COLUMNS = 7


@dataclass(frozen=True)
class GridRow:
    """One model's statuses, and its incidents that were open at the period's end."""

    model: Model
    cells: dict[str, StatusCell]
    still_open: list[Record] | None  # None if its figures do not reach the period
    remark: str = ""

    @property
    def about(self) -> str:
        settings = self.model.settings
        return ", ".join(filter(None, [settings.owner, None if settings.tier is None else f"tier {settings.tier}"]))

    @property
    def incidents(self) -> tuple[str, str]:
        """The tone and the words for its open incidents. Notes do not count."""
        if self.still_open is None:
            return "neutral", "Unknown"
        severities = [row["severity"] for row in split_notes(self.still_open)[0]]
        if critical := severities.count("critical"):
            return "critical", f"{critical} critical" + f", {len(severities) - critical} more" * (
                len(severities) > critical
            )
        return ("warning", counted(len(severities), "warning")) if severities else ("good", "None")

    @property
    def urgency(self) -> tuple[int, int, str]:
        """A key that sorts by the gravest status or incident, and puts what could be noise after the rest."""
        cells = [cell for cell in self.cells.values() if cell.tone != "neutral"]
        every, sure = (
            [self.incidents[0], *(cell.tone for cell in cells if noisy or not cell.could_be_noise)]
            for noisy in (True, False)
        )
        return min(map(_TONES.index, every)), min(map(_TONES.index, sure)), self.model.name


@dataclass(frozen=True)
class StatusGrid:
    """The models, those that most need attention first."""

    rows: list[GridRow]
    legend: str

    @property
    def measures(self) -> list[str]:
        return in_order([name for row in self.rows for name in row.cells])

    @property
    def blocks(self) -> list[dict[str, str]]:
        """The measures of each grid, with their headings."""
        names = self.measures
        parts = [names[first : first + _MOST_COLUMNS] for first in range(0, len(names), _MOST_COLUMNS)]
        return [{name: measure_of(name).title for name in part} for part in parts or [[]]]

    def table(self) -> DisplayTable:
        """Return it as a sheet."""
        shown = columns(("model", "Model"), ("owner", "Owner"), ("tier", "Tier"), ("open", "Open incidents", "verdict"))
        shown += [Column(f"of {name}", measure_of(name).title, "verdict") for name in self.measures]
        rows = [
            {"model": row.model.name, "owner": row.model.settings.owner, "tier": row.model.settings.tier}
            | {"open": row.incidents, "remark": row.remark}
            | {f"of {name}": ("neutral", "") for name in self.measures}
            | {f"of {name}": (cell.tone, str(cell)) for name, cell in row.cells.items()}
            for row in self.rows
        ]
        return DisplayTable("Models by measure", [*shown, Column("remark", "Remark", "long")], rows, self.legend)
