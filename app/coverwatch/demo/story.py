"""Runs the demo, and prints what happened."""

import os
import shlex
import shutil
import sys
import uuid
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from coverwatch.config.loader import FILE_NAME, load_config
from coverwatch.console.output import say
from coverwatch.console.progress import Progress
from coverwatch.console.status import print_model
from coverwatch.demo.dashboard import show_dashboard
from coverwatch.demo.lender import DOWNTURN, MODEL, Lender, claim_folder
from coverwatch.demo.live import stream_book
from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.rendering.formats import counted
from coverwatch.rendering.incidents import title_of
from coverwatch.services.database import open_database
from coverwatch.services.replay import Replay
from coverwatch_monitor.alerting.wording import headline
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents as incident_queries
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot


def run_demo(folder: Path, seed: int, broker: str | None, dashboard: bool) -> None:
    """Simulate a lender, monitor it from files or through `broker`, and print the results."""
    progress = Progress()
    claim_folder(folder)
    with progress.bar("Simulating a lender and training its XGBoost model"):
        lender = Lender.simulate(seed)
        lender.write_files(folder, broker, f"coverwatch-demo-{uuid.uuid4().hex[:8]}")
    # Ignore COVERWATCH_DATABASE_URL: simulated loans must not go into a real database.
    config = replace(load_config(folder / FILE_NAME), database_url=None)
    shutil.rmtree(config.data_dir, ignore_errors=True)
    with open_database(config, create=True) as database:
        if broker is None:
            job = Replay(
                MODEL,
                config.models[MODEL],
                config.file,
                [("scores", folder / "scores.csv"), ("labels", folder / "labels.csv")],
            )
            job.run(database, progress)
        else:
            stream_book(lender, config, database)
            say()
        firing = incident_queries.listing(database, MODEL, firing_only=True).records
        found, segments = model_queries.models(database, MODEL)[0], model_queries.segment_status(database, MODEL)
        with read_snapshot(database) as scope:
            print_model(found, firing, segments.records, KeyFigures.of_book(scope, MODEL))
        wait = timedelta(microseconds=config.models[MODEL].wait_micros)
        incidents = incident_queries.listing(database, MODEL, firing_only=False).records
        _print_story(lender, incidents, alert_queries.alerts(database, MODEL, firing_only=False).records, wait)
        _suggest(folder)
        if dashboard:
            show_dashboard(config, database)


def _print_story(lender: Lender, incidents: list[Record], alerts: list[Record], wait: timedelta) -> None:
    scenario = lender.scenario
    began, region = to_datetime(scenario.at(DOWNTURN.from_day)), scenario.region_name(DOWNTURN.region or 0)
    ended = to_datetime(scenario.at(scenario.days - 1))
    say("What happened", "bold")
    say(
        f"A simulated lender scored {len(lender.scores):,} applicants with an XGBoost model, from "
        f"{scenario.start:%B %Y} to {ended:%B %Y}. Defaults were reported 3 to 12 months later, repayments after 12. "
        f"On {began:%Y-%m-%d} a downturn hit the {region}: its new applicants used more of their credit, and "
        f"their odds of default became {DOWNTURN.odds_ratio:g} times what the model said.",
        indent=2,
    )
    # An alert counts as true only if a loan of the downturn could have been part of its evidence.
    lag = dict.fromkeys(("psi", "data_quality", "volume", "approvals"), timedelta())
    lag["early_defaults"] = timedelta(days=scenario.first_default_day)
    true = [
        alert
        for alert in alerts
        if alert["segment"] in ("all", f"region={region}")
        and alert["fired_at"] > began + lag.get(alert["signal"], wait)
    ]
    say()
    say("When Coverwatch noticed", "bold")
    false = []
    for incident in incidents:
        if own := [alert for alert in true if alert["incident_id"] == incident["id"]]:
            say(
                f"Incident {incident['id']}, with {counted(incident['alerts'], 'alert')}: {title_of(incident)}",
                indent=2,
            )
            _print_first_alerts(own, began)
        else:
            false.append(incident)
    say(f"False incidents in all {scenario.days:,} days: {len(false) or 'none'}.", indent=2)
    for incident in false:
        say(f"{incident['opened_at']:%Y-%m-%d}, incident {incident['id']}: {title_of(incident)}", indent=4)
    say()


def _print_first_alerts(alerts: list[Record], began: datetime) -> None:
    """Print each signal's first alert, and how long after the downturn it fired."""
    firsts = {alert["signal"]: alert for alert in reversed(alerts)}
    for signal, alert in sorted(firsts.items(), key=lambda first: first[1]["fired_at"]):
        delay, what = (alert["fired_at"] - began).days, headline(signal, alert["variable"], alert["segment"])
        say(f"{alert['fired_at']:%Y-%m-%d}, after {delay:3} days: {signal:<15}{what}", indent=4)


def _suggest(folder: Path) -> None:
    script = Path(sys.executable).with_name("coverwatch")
    nearby = script.relative_to(Path.cwd()) if script.is_relative_to(Path.cwd()) else script
    program = "coverwatch" if shutil.which("coverwatch") == str(script) else shlex.quote(str(nearby))
    say("Try next", "bold")
    if "COVERWATCH_DATABASE_URL" in os.environ:
        print("  unset COVERWATCH_DATABASE_URL")
    print(f"  export COVERWATCH_CONFIG={shlex.quote(str(folder / FILE_NAME))}")
    print(f"  {program} incidents # each incident, explained")
    print(f"  {program} serve     # the dashboard")
    print(f"  {program} report    # last month's report, as HTML and xlsx")
    print(f"  {program} verify    # recompute every figure")
    print(f"""  {program} sql "select segment, alpha_t, threshold from segment_status\"""")
