"""The demo's folder: its settings, and each model's events as CSV files."""

import json
import uuid
from pathlib import Path

from coverwatch.config.loader import FILE_NAME
from coverwatch.demo.lender import CARDS, CHALLENGER, INSTALMENTS, OVERDRAFTS, Book
from coverwatch.simulation.events import write_csv
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed

_MARK = "# Written by `coverwatch demo`, which replaces this folder's data each time it runs."
_PLAN = """\
[plans.retail]
gini_fall = { amber = 0.10, red = 0.20 }
actual_over_expected = { amber = 1.2, red = 1.5 }
psi = { amber = 0.10, red = 0.25 }
alert_on_segments = false
"""
_MODELS = {
    CARDS: """\
horizon = "365d"
segments = ["region"]
features = ["utilisation", "income", "debt_to_income", "purpose"]
protected = ["gender"]
false_alerts_per_year = 0.2
""",
    OVERDRAFTS: """\
scoring = "repeated"
horizon = "12mo"
period = "month"
label_feed = "defaults_only"
segments = ["grade"]
features = ["utilisation"]
false_alerts_per_year = 0.2
""",
    CHALLENGER: """\
horizon = "90d"
period = "month"
false_alerts_per_year = 0.2
""",
    INSTALMENTS: """\
horizon = "90d"
exposure = "amount"
loss_given_default = 0.7
false_alerts_per_year = 0.2
""",
}


def claim_folder(folder: Path) -> None:
    """Create the demo's folder and mark it as the demo's. A folder with anyone else's files is refused."""
    settings = folder / FILE_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (settings.is_file() and settings.read_bytes().startswith(_MARK.encode())):
            raise UsageError(f"{folder} holds files that the demo did not write: choose another with --folder")
        settings.write_text(_MARK + "\n", encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write to {folder}: {error.strerror}. Choose another place with --folder.") from None


def file_name(model: str, content: str) -> str:
    """Return the name of the file with a model's scores, labels or reference."""
    return f"{content}.csv" if model == CARDS else f"{model}-{content}.csv"


def files_of(folder: Path, model: str) -> list[tuple[Feed, Path]]:
    feeds: list[Feed] = ["scores"] if model == CHALLENGER else ["scores", "labels"]
    return [(feed, folder / file_name(model, feed)) for feed in feeds]


def write_files(folder: Path, books: dict[str, Book], broker: str | None) -> None:
    """Write the events and the settings. With a `broker`, the settings name new topics too."""
    lines, prefix = [_MARK, "", _PLAN], f"coverwatch-demo-{uuid.uuid4().hex[:8]}"
    if broker:
        lines += ["[kafka]", f"bootstrap_servers = {json.dumps(broker)}", f'group_id = "{prefix}"', ""]
    for model, book in books.items():
        for content, events in vars(book).items():
            if events:
                write_csv(folder / file_name(model, content), events)
        topics = [
            f'{feed}_topic = "{prefix}.{model}.{feed}"'
            for feed in ("scores", "labels")
            if broker and model not in (INSTALMENTS, CHALLENGER)
        ]
        lines += [f"[models.{model}]", *topics, f'reference = "{file_name(model, "reference")}"']
        lines += ['plan = "retail"', _MODELS[model]]
    (folder / FILE_NAME).write_text("\n".join(lines), encoding="utf-8")
