"""`coverwatch init`."""

import copy
import os
import shlex
import sys
import textwrap
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from coverwatch.cli.options import ConfigOption, LabelsOption, LoansOption, ScoresOption, option
from coverwatch.config.loader import FILE_NAME, check_model_name, load_config
from coverwatch.config.toml_draft import Draft
from coverwatch.console.output import say, warn
from coverwatch.console.progress import Progress
from coverwatch.onboarding.questions import Answers, flag_for, open_questions
from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.text import printable
from coverwatch_streaming.decoding.dialect import spellings
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.kafka.settings import KafkaSettings

if TYPE_CHECKING:
    from coverwatch.onboarding.profile import Profile
    from coverwatch.onboarding.trial.verdict import Verdict

_HEADING = "# Proposed by `coverwatch init`. Read the lines marked CHECK, then run `coverwatch check`.\n"
_ONE_TABLE = (".csv", ".tsv", ".txt", ".parquet")


def init(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Sample files; their columns tell what they hold.", show_default=False)
    ] = None,
    scores: ScoresOption = None,
    labels: LabelsOption = None,
    loans: LoansOption = None,
    reference: Annotated[Path | None, option("A file of past scores with their labels.")] = None,
    scores_topic: Annotated[str | None, option("The topic of scores.")] = None,
    labels_topic: Annotated[str | None, option("The topic of labels.")] = None,
    kafka: Annotated[str | None, option("The brokers, unless the settings have a [kafka] table.")] = None,
    schema_registry: Annotated[str | None, option("The schema registry's URL, likewise.")] = None,
    model: Annotated[str, typer.Option(help="The model's name.")] = "loans",
    horizon: Annotated[str | None, option("The outcome window of the PD, such as 365d or 12mo.")] = None,
    field: Annotated[list[str] | None, option("Settles a guess, such as pd=RiskScore. Can be repeated.")] = None,
    set_: Annotated[
        list[str] | None, option("Settles any setting, such as input.pd_scale=percent. Can be repeated.", "--set")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Write settings that cannot be right, to correct them.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Look at sample files or topics, and write commented settings and try them. An existing file gains a model."""
    from coverwatch.onboarding.plan import propose_plan

    path = config or context.find_root().obj or Path(os.environ.get("COVERWATCH_CONFIG") or FILE_NAME)
    connection, connection_draft = _connection(path, model, kafka, schema_registry)
    answers = Answers.of(horizon, field or [], set_ or [])
    named: dict[Feed, list[Path]] = {
        "scores": [*(scores or []), *(loans or [])],
        "labels": [*(labels or []), *(loans or [])],
        "reference": [reference] if reference else [],
    }
    topics: dict[Feed, str | None] = {"scores": scores_topic, "labels": labels_topic}
    propose = partial(_propose, path, named, files or [], topics, connection, answers)
    draft, verdict, given = propose()
    asked: set[str] = set()
    while _is_at_a_terminal() and _ask(draft, answers, asked):
        draft, verdict, given = propose()
    if verdict.problems and not force:
        _print_verdict(verdict)
        _print_questions(draft)
        raise CoverwatchError(
            "no settings were written, since those that were guessed cannot be right. Run `init` again with --field or "
            "--set to settle the above, or with --force to correct the file by hand"
        )
    plans = load_config(path).unread.get("plans", {}) if path.exists() else {}
    plan = "" if answers.gives("plan") else propose_plan(draft, plans)
    _write(path, [_heading(verdict), connection_draft.render("kafka"), plan, draft.render("models", model)])
    _print_proposal(path, model, draft)
    _print_verdict(verdict)
    _print_questions(draft)
    _print_next_steps(path, model, given, is_right=not verdict.problems)


def _propose(
    path: Path,
    named: dict[Feed, list[Path]],
    unsorted: list[Path],
    topics: dict[Feed, str | None],
    connection: KafkaSettings,
    answers: Answers,
) -> tuple[Draft, "Verdict", dict[Feed, list[Path]]]:
    """Guess the settings and try them. Also return each feed's files."""
    from coverwatch.onboarding.profile import profile_topic
    from coverwatch.onboarding.proposal import Proposal
    from coverwatch.onboarding.trial.reading import DraftReader
    from coverwatch.onboarding.trial.verdict import try_proposal

    draft, given, columns = Draft(), copy.deepcopy(named), answers.columns
    with Progress().bar("Looking at the samples"):
        profiles = _profile_files(given, expand(unsorted), columns)
        for feed, topic in topics.items():
            if topic is not None:
                draft.set(f"{feed}_topic", topic)
                profiles[feed] = profiles.get(feed) or _with_names(profile_topic(connection, topic), columns)
        _check_named(columns, list(profiles.values()))
        if "scores" not in profiles:
            if not unsorted:
                raise UsageError(
                    "there is no sample of scores: name one with --scores FILE, --loans FILE or --scores-topic TOPIC"
                )
            raise UsageError(
                "no file has a column that looks like a PD, points or a grade. Coverwatch watches a model's scores, so "
                "add them, or name their column with --field pd=COLUMN, or their file with --scores FILE. The columns "
                f"are {_columns(list(profiles.values()))}"
            )
        if given["reference"]:
            draft.set("reference", _as_seen_from(path, given["reference"][0]), "What later loans are compared with.")
        proposal = Proposal(draft, profiles, answers, expand(given["scores"]))
        proposal.write()
    with Progress().bar("Trying the settings"):
        return draft, try_proposal(proposal, DraftReader(draft, given, connection, proposal.rows), answers), given


def _is_at_a_terminal() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty()


def _ask(draft: Draft, answers: Answers, asked: set[str]) -> bool:
    """Put each open question that has not been `asked`, and return whether any was answered."""
    before = copy.deepcopy(answers)
    for entry in open_questions(draft):
        if entry.key not in asked:
            asked.add(entry.key)
            say(entry.comment)
            if typed := input(f"{entry.key} (Enter {f'takes {entry.value}' if entry.active else 'leaves it open'}): "):
                answers.add(entry.path, typed)
    return answers != before


def _print_questions(draft: Draft) -> None:
    if questions := open_questions(draft):
        say("The data do not settle these:", "bold yellow")
    for entry in questions:
        say(f"{flag_for(entry)}: {entry.comment}", indent=2)


def _connection(path: Path, model: str, servers: str | None, registry: str | None) -> tuple[KafkaSettings, Draft]:
    """Return the Kafka settings to sample with, and the `[kafka]` table to add to the file, if any."""
    check_model_name(path, model)
    draft, named = Draft(), {"bootstrap_servers": servers, "schema_registry_url": registry}
    named = {key: value for key, value in named.items() if value is not None}
    network = KafkaSettings().network
    if path.exists():
        existing = load_config(path)
        if model in (*existing.models, *existing.broken_models):
            raise UsageError(
                f"{path} already has the model {model!r}. To propose its settings afresh, delete its sections, or the "
                "file. To add a second model, choose another --model, or another --config"
            )
        has_table = existing.kafka != KafkaSettings(network=existing.network)
        if has_table and any(getattr(existing.kafka, key) != named[key] for key in named):
            raise UsageError(f"{path} already has a [kafka] table: change it there, and leave out the option")
        if has_table or not named:
            return existing.kafka, draft
        network = existing.network
    for key, value in named.items():
        draft.set(key, value)
    try:
        return msgspec.structs.replace(msgspec.convert(named, KafkaSettings), network=network), draft
    except msgspec.ValidationError:
        raise UsageError("--schema-registry needs an http:// or https:// URL, without a user or a password") from None


def _profile_files(given: dict[Feed, list[Path]], unsorted: list[Path], named: dict[str, str]) -> dict[Feed, "Profile"]:
    """Profile the first file of each feed, or its partitions.

    Each `unsorted` file is first added to `given`, under the feed that its columns suggest.
    """
    from coverwatch.onboarding.matching import likely_feeds
    from coverwatch.onboarding.profile import partitions_among, profile_file

    known = {path: _with_names(profile_file(path), named) for path in unsorted}
    kinds = likely_feeds(known, {feed for feed, paths in given.items() if paths})
    has_scores = bool(given["scores"]) or "scores" in kinds.values()
    for path, kind in kinds.items():
        # If another file holds only scores, a file with both scores and labels is taken as the reference.
        kind = kind or ("reference" if has_scores or "ref" in path.name.lower() else None)
        if kind == "reference" and not has_scores and len(kinds) == 1:
            kind = None  # all there is, so say what it lacks
        for feed in given:
            given[feed] += [path] if feed == kind or (kind is None and feed != "reference") else []
    firsts = {feed: expand(paths)[0] for feed, paths in given.items() if paths}
    profiles = {}
    for feed, path in firsts.items():
        has_labels = feed != "scores" or path == firsts.get("labels")
        parts = partitions_among(expand(given[feed]))
        if parts or (profile := known.get(path)) is None:
            profile = _with_names(profile_file(path, feed, parts=parts), named, has_labels)
        profiles[feed] = copy.copy(profile)
        if path.suffix.lower() in _ONE_TABLE:  # a workbook or an archive may hold a table for each feed
            known[path] = profile
    return profiles


def _with_names(profile: "Profile", named: dict[str, str], has_labels: bool = True) -> "Profile":
    from coverwatch.onboarding.headerless import name_columns

    if (pair := named.get("id", "")) not in profile.columns and "+" in pair:
        named = named | dict(zip(("id_partner", "id"), map(str.strip, pair.split("+", 1)), strict=True))
    spelled = spellings(named.values(), profile.columns)
    profile.named = {name: spelled[column] for name, column in named.items() if column in spelled}
    if profile.header:
        name_columns(profile, has_labels)
    return profile


def _check_named(named: dict[str, str], profiles: list["Profile"]) -> None:
    for name in named.keys() - {name for profile in profiles for name in profile.named}:
        raise UsageError(f"--field {name}: there is no column {named[name]!r}. The columns are {_columns(profiles)}")


def _columns(profiles: list["Profile"]) -> str:
    paths = list(dict.fromkeys(path[:60] for profile in profiles for path in profile.columns))
    unheaded = "".join(dict.fromkeys(f". {profile.name} has no header" for profile in profiles if profile.header))
    return ", ".join(paths[:40]) + ", and more" * (len(paths) > 40) + unheaded


def _as_seen_from(settings: Path, file: Path) -> str:
    """Return a file's path relative to the settings' folder, or absolute if it lies outside."""
    folder, file = settings.absolute().parent, file.absolute()
    return str(file.relative_to(folder) if file.is_relative_to(folder) else file)


def _write(path: Path, parts: list[str]) -> None:
    try:
        if path.exists() and path.read_bytes()[:2] in (b"\xff\xfe", b"\xfe\xff"):
            raise UsageError(f"{path} is UTF-16: save it as UTF-8 first")
        with path.open("a", encoding="utf-8", errors="replace") as file:
            file.write("\n" * bool(file.tell()) + "\n".join(filter(None, parts)))
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}. Name another place with --config.") from None


def _heading(verdict: "Verdict") -> str:
    notes = [f"WRONG: {problem}" for problem in verdict.problems]
    return _HEADING + "".join(f"# {line}\n" for note in notes for line in textwrap.wrap(printable(note), 108))


def _print_proposal(path: Path, model: str, draft: Draft) -> None:
    chosen = {entry.key: entry.value for entry in draft.entries if entry.active and not entry.table}
    say(f"Wrote [models.{model}] to {path}.", "bold")
    for key in ("horizon", "segments", "features"):
        say(f"{key}: {chosen[key] if key == 'horizon' else ', '.join(chosen[key]) or 'none'}", indent=2)
    if doubts := [entry for entry in draft.entries if entry.doubtful and entry not in open_questions(draft)]:
        say("Check these guesses in the file:", "bold yellow")
    for entry in doubts:
        say(f"{entry.path}: {entry.comment}", indent=2)


def _print_verdict(verdict: "Verdict") -> None:
    if verdict.figures:
        say("Tried on your data:", "bold")
    for line in verdict.figures:
        say(line, indent=2)
    for line in (*verdict.remarks, *(f"These settings cannot be right. {problem}" for problem in verdict.problems)):
        warn(line)


def _print_next_steps(path: Path, model: str, given: dict[Feed, list[Path]], is_right: bool) -> None:
    written = load_config(path)
    for doubt in written.doubts():
        warn(doubt)
    place = ["--config", str(path)] if path != Path(FILE_NAME) else []
    options = place + (["--model", model] if len(written.models) > 1 else [])
    feeds = {"loans": given["scores"]} if given["scores"] == given["labels"] else {**given, "reference": []}
    files = [str(word) for feed, paths in feeds.items() if paths for word in (f"--{feed}", *paths)]
    say("Next:" if is_right else f"Correct {path}, or take the model out of it and run `init` again. Then:", "bold")
    print(f"  {shlex.join(['coverwatch', 'check', *options, *files])}")
    print(f"  {shlex.join(['coverwatch', 'replay', *options, *files] if files else ['coverwatch', 'run', *place])}")
