"""Runs the demo."""

import os
import shlex
import shutil
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from coverwatch.config.loader import FILE_NAME, load_config
from coverwatch.console.output import say
from coverwatch.console.progress import Progress
from coverwatch.demo.dashboard import show_dashboard
from coverwatch.demo.fix import show_fix
from coverwatch.demo.folder import claim_folder, files_of, write_files
from coverwatch.demo.lender import CARDS, CHALLENGER, INSTALMENTS, challenger_to, simulate_instalments, simulate_lender
from coverwatch.demo.live import stream_books
from coverwatch.demo.story import print_story
from coverwatch.services.database import open_database
from coverwatch.services.replay import Replay
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents as incident_queries


def run_demo(folder: Path, seed: int, broker: str | None, dashboard: bool) -> None:
    """Simulate a lender up to now, monitor it from files or through `broker`, and print what was found."""
    progress, now = Progress(), datetime.now(UTC)
    claim_folder(folder)
    with progress.bar("Simulating a lender and training its XGBoost model"):
        books = simulate_lender(seed, now)
        short = simulate_instalments(seed, now)
        write_files(folder, books | {INSTALMENTS: short, CHALLENGER: challenger_to(short, seed)}, broker)
    # Ignore COVERWATCH_DATABASE_URL: simulated loans must not go into a real database.
    config = replace(load_config(folder / FILE_NAME), database_url=None)
    shutil.rmtree(config.data_dir, ignore_errors=True)
    watched = replace(config, models={model: config.models[model] for model in books})
    with open_database(config, create=True) as database:
        if broker is None:
            for model, settings in watched.models.items():
                Replay(model, settings, config.file, files_of(folder, model)).run(database, progress)
        else:
            stream_books(books, watched, database)
            say()
        incidents = incident_queries.listing(database, None, firing_only=False).records
        alerts = alert_queries.alerts(database, None, firing_only=False).records
        print_story(books, watched.models, now, incidents, alerts)
        show_fix(folder, config, database, now)
        Replay(CHALLENGER, config.models[CHALLENGER], config.file, files_of(folder, CHALLENGER)).run(database, progress)
        _suggest(folder)
        if dashboard:
            show_dashboard(config, database)


def _suggest(folder: Path) -> None:
    script = Path(sys.executable).with_name("coverwatch")
    nearby = script.relative_to(Path.cwd()) if script.is_relative_to(Path.cwd()) else script
    program = "coverwatch" if shutil.which("coverwatch") == str(script) else shlex.quote(str(nearby))
    commands = {
        "serve": "the dashboard",
        "incidents": "each incident, explained",
        "status": "each model's figures, by segment",
        f"report --model {CARDS}": "last month's report, as HTML and xlsx",
        "report": "the monitoring pack of all models",
        f"compare {INSTALMENTS} {CHALLENGER}": "a champion beside its challenger",
        "verify": "recompute every figure",
    }
    say("Try next", "bold")
    if "COVERWATCH_DATABASE_URL" in os.environ:
        print("  unset COVERWATCH_DATABASE_URL")
    print(f"  export COVERWATCH_CONFIG={shlex.quote(str(folder / FILE_NAME))}")
    for command, purpose in commands.items():
        print(f"  {program} {command:<{max(map(len, commands))}}  # {purpose}")
    print(f"""  {program} sql "select model, cause, segment, opened_at from incidents\"""")
