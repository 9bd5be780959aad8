"""`coverwatch demo`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from coverwatch.config.loader import DEMO_FOLDER


def demo(
    folder: Annotated[Path, typer.Option(help="Where to put the demo's files and database.")] = DEMO_FOLDER,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives other loans.")] = 1,
    kafka: Annotated[
        str | None, typer.Option(help="A broker, as HOST:PORT: stream the book through the daemon.")
    ] = None,
    dashboard: Annotated[
        bool | None, typer.Option(help="End on the dashboard. By default only in a terminal.", show_default=False)
    ] = None,
) -> None:
    """Simulate a lender whose books end today, make two things go wrong, and show what was found."""
    from coverwatch.demo.run import run_demo

    run_demo(folder, seed, kafka, sys.stdin.isatty() and sys.stdout.isatty() if dashboard is None else dashboard)
