"""The commands that deal with an incident, ready to copy."""

import re
import shlex
from typing import NamedTuple

from coverwatch_monitor.alerting.operational_incidents import STALLED
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import is_note


class Step(NamedTuple):
    """What a command is for, and the command."""

    purpose: str
    command: str


def next_steps(incident: Record, signal: str, model: Model, can_be_accepted: bool) -> list[Step]:
    """Return the commands for an incident whose leading alert is of `signal`, in the order in which to try them."""
    spec, number, steps = spec_of(signal), str(incident["id"]), []
    of_model, is_open = ("--model", model.name), incident["resolved_at"] is None

    def add(purpose: str, *arguments: str) -> None:
        steps.append(Step(purpose, " ".join(map(_quoted, ("coverwatch", *arguments)))))

    if spec.role == "break" and not is_note(incident):
        add("List the scores made meanwhile, which may need to be redone", "sql", _scores(incident), "--format", "csv")
    if incident["loans_query"]:
        add("List the group's loans", "sql", incident["loans_query"], "--format", "csv")
    if not is_open:
        return steps
    if signal == "rejected_events":
        add("See why the events were set aside", "rejected", *of_model)
    elif signal == STALLED:
        add("If the log shows that the engine keeps failing, recompute its state", "verify", "--repair", *of_model)
    elif incident["cause"] == "data" and spec.role != "break":
        add("Test the settings, the feeds and the connections", "check")
    if incident["cause"] != "data" and signal != "adjustment" and not incident["diagnosis"]:
        add("Find what drives it", "diagnose", "--incident", number)
    if incident["cause"] == "outcomes" and model.settings.has_pd and not is_note(incident):
        add("Size a recalibration and a cut-off", "remedy", "--incident", number)
    if signal == "adjustment":
        add("See the adjustments", "adjustments", "list", *of_model)
    if incident["state"] == "firing" and not is_note(incident):
        add(
            "Tell the others that you have it in hand", "acknowledge", "--incident", number, "--note", "Looking into it"
        )
    if can_be_accepted:
        purpose = "If the change is intended or will stay, accept it, which ends this incident (give your own reason)"
        add(purpose, "accept", "--incident", number, "--reason", "It is intended")
    if incident["rebaseline_command"]:
        steps.append(
            Step("If the new version is intended, give it a reference of its own", incident["rebaseline_command"])
        )
    elif incident["cause"] == "outcomes" and not is_note(incident):
        purpose = "For a rebuilt model, name its own reference. That ends its incidents without proof"
        add(
            purpose, "rebaseline", *of_model, "--reference", "new-reference.csv", "--reason", f"After incident {number}"
        )
    return steps


def _scores(incident: Record) -> str:
    """Return a query for the model's scores from an incident's onset to its end."""
    name = incident["model"].replace("'", "''")
    start, end = incident["onset_at"] or incident["opened_at"], incident["resolved_at"]
    query = f"SELECT id, scored_at, pd, fields FROM loans WHERE model = '{name}'"
    query += f" AND scored_at >= '{start.isoformat(' ', 'minutes')}'"
    return query + (f" AND scored_at < '{end.isoformat(' ', 'minutes')}'" if end else "")


def _quoted(argument: str) -> str:
    """Quote an argument for a shell. Double quotes keep SQL readable, where nothing in it would be expanded."""
    if "'" in argument and not re.search(r"[`\\]|\$(?!\.)|!(?!=)", argument):
        return '"' + argument.replace('"', '\\"') + '"'
    return shlex.quote(argument)
