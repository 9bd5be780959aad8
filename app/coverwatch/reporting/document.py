"""The structure of any report, and its rendering as HTML and xlsx."""

import math
import re
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from importlib.resources import files
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from markupsafe import Markup
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from coverwatch.rendering.book.key_figures import KeyFigure
from coverwatch.rendering.book.shifts import ShiftGrid
from coverwatch.rendering.charts import Chart, Panels
from coverwatch.rendering.formats import known
from coverwatch.rendering.jinja import environment
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.workbooks import start_in_memory, workbook_bytes
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.text import FORMULA_STARTS, printable

_NUMBER_FORMATS = {
    **{"count": "#,##0", "percent": "0.0%", "fine_percent": "0.00%", "level": "0.000", "p": "0.0000", "ratio": "0.00"},
    **{"share": "0.00%", "date": "yyyy-mm-dd", "month": "yyyy-mm", "time": "yyyy-mm-dd hh:mm"},
}
_WIDTHS = {"long": 70, "segment": 28, "text": 22, "verdict": 20, "time": 17}


@dataclass
class Section:
    """One titled part of a report."""

    title: str
    text: str = ""
    charts: list[Chart] = field(default_factory=list)
    tables: list[DisplayTable] = field(default_factory=list)
    listing: str = ""  # shown as it is, in a fixed width
    panels: Panels | None = None
    grid: ShiftGrid | None = None


@dataclass(frozen=True)
class Conclusion:
    """One finding in a report's opening summary. Its `tone` is good, neutral, info, warning or critical."""

    topic: str
    tone: str
    text: str


@dataclass(frozen=True)
class Summary:
    """A report's first page, for a committee: a verdict, the key figures, a few answers and two charts."""

    tone: str
    verdict: str
    figures: list[KeyFigure]
    answers: dict[str, list[str]]  # each question's paragraphs
    charts: list[Chart]

    def table(self) -> DisplayTable:
        """Return its words as a sheet."""
        rows = [{"topic": "Verdict", "text": self.verdict}]
        rows += [{"topic": question, "text": text} for question, texts in self.answers.items() for text in texts]
        return DisplayTable("Summary", columns(("topic", "Question"), ("text", "Answer", "long")), rows)


@dataclass
class Document:
    """A whole report: its summary if it has one, its conclusions, then its sections."""

    kind: str
    title: str
    subtitle: str
    conclusions: list[Conclusion]
    sections: list[Section]
    caveat: str
    zone: str = "UTC"
    summary: Summary | None = None

    def write(self, out: Path) -> list[Path]:
        """Write the HTML file and the xlsx beside it, and return their paths."""
        if out.is_dir():
            raise UsageError(f"{out} is a folder: give --out a file's name, such as report.html")
        page = out.with_suffix(".html") if out.suffix.lower() == ".xlsx" else out
        named_html = page.suffix.lower() in (".html", ".htm")
        workbook = page.with_suffix(".xlsx") if named_html else page.with_name(f"{page.name}.xlsx")
        try:
            page.parent.mkdir(parents=True, exist_ok=True)
            page.write_bytes(self.html())
            workbook.write_bytes(self.xlsx())
        except OSError as error:
            raise UsageError(
                f"cannot write {error.filename}: {error.strerror}. Choose another place with --out."
            ) from None
        return [page, workbook]

    def html(self) -> bytes:
        """Render the report as one page that needs no other file."""
        sheets = (
            files("coverwatch.rendering") / "static/figures.css",
            files("coverwatch.reporting") / "templates/report.css",
        )
        style = Markup("\n".join(sheet.read_text("utf-8") for sheet in sheets))
        return environment.get_template("report.html").render(report=self, style=style).encode()

    def xlsx(self) -> bytes:
        """Render the conclusions and each table as the sheets of a workbook."""
        workbook = Workbook(write_only=True)
        opening = [
            {"topic": self.title, "text": self.subtitle},
            *map(vars, self.conclusions),
            {"topic": "Note", "text": self.caveat},
        ]
        conclusions = DisplayTable("Conclusions", columns(("topic", "Topic"), ("text", "Finding", "long")), opening)
        summary = [self.summary.table()] if self.summary else []
        for table in (conclusions, *(table for section in self.sections for table in section.tables), *summary):
            sheet = workbook.create_sheet(re.sub(r"[\\/*?:\[\]]", " ", table.title)[:31].strip())
            sheet.freeze_panes = "A2"
            for position, column in enumerate(table.columns, 1):
                sheet.column_dimensions[get_column_letter(position)].width = _WIDTHS.get(column.kind, 14)
            start_in_memory(sheet)
            header = [self._cell(sheet, column.title, "text") for column in table.columns]
            for cell in header:
                cell.font = Font(bold=True)
            sheet.append(header)
            for row in table.rows:
                sheet.append([self._cell(sheet, row[column.key], column.kind) for column in table.columns])
        return workbook_bytes(workbook)

    def _cell(self, sheet: Any, value: Any, kind: str) -> Any:
        value = value[1] if kind == "verdict" else float(value) if isinstance(value, Decimal) else value
        if isinstance(value, datetime):
            value = value.astimezone(ZoneInfo(self.zone)).replace(tzinfo=None)
        cell = WriteOnlyCell(
            sheet, printable(value) if isinstance(value, str) else value if known(value) and value != math.inf else None
        )
        if isinstance(value, str):
            # The library would store text that starts with = as a formula; the prefix keeps it text when it is edited.
            cell.data_type, cell.quotePrefix = "s", value.startswith(FORMULA_STARTS)
        elif kind in _NUMBER_FORMATS:
            cell.number_format = _NUMBER_FORMATS[kind]
        return cell
