"""The structure of any report, and its rendering as HTML and xlsx."""

from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

from markupsafe import Markup

from coverwatch.rendering.book.key_figures import KeyFigure
from coverwatch.rendering.book.shifts import ShiftGrid
from coverwatch.rendering.charts import Chart, Panels
from coverwatch.rendering.jinja import environment
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.status_grid import StatusGrid
from coverwatch.reporting.workbooks import workbook_of
from coverwatch_monitor.errors import UsageError

CAVEAT = (
    "This report is evidence for ongoing monitoring, of the kind that SR 11-7, the EU AI Act and IRB validation ask "
    "for. It makes no claim of compliance with any of them, and does not replace an independent validation."
)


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
    figures: list[KeyFigure] = field(default_factory=list)
    zone: str = ""  # if it is not the report's
    starts_page: bool = False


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

    def table(self, title: str) -> DisplayTable:
        """Return its words as a sheet."""
        rows = [{"topic": "Report", "text": title}, {"topic": "Verdict", "text": self.verdict}]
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
    grid: StatusGrid | None = None
    sheets: list[DisplayTable] | None = None  # for the workbook, if they are not the sections' tables

    def write(self, out: Path) -> list[Path]:
        """Write the HTML file and the xlsx beside it, and return their paths."""
        return write_files(out, self.html(), self.xlsx())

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
        opening = [
            {"topic": self.title, "text": self.subtitle},
            *map(vars, self.conclusions),
            {"topic": "Note", "text": self.caveat},
        ]
        conclusions = DisplayTable("Conclusions", columns(("topic", "Topic"), ("text", "Finding", "long")), opening)
        summary = [self.summary.table(self.title)] if self.summary else []
        tables = self.sheets or [table for section in self.sections for table in section.tables]
        return workbook_of(self.title, [*summary, conclusions, *tables], self.zone)


def write_files(out: Path, html: bytes, xlsx: bytes) -> list[Path]:
    """Write a report's HTML file and its workbook beside it, and return their paths."""
    if out.is_dir():
        raise UsageError(f"{out} is a folder: give --out a file's name, such as report.html")
    page = out.with_suffix(".html") if out.suffix.lower() == ".xlsx" else out
    named_html = page.suffix.lower() in (".html", ".htm")
    workbook = page.with_suffix(".xlsx") if named_html else page.with_name(f"{page.name}.xlsx")
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_bytes(html)
        workbook.write_bytes(xlsx)
    except OSError as error:
        raise UsageError(f"cannot write {error.filename}: {error.strerror}. Choose another place with --out.") from None
    return [page, workbook]
