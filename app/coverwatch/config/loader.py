"""Finding and reading `coverwatch.toml`."""

import difflib
import os
import re
import socket
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, structs

from coverwatch.config.http import HttpSettings, SignOn, Token
from coverwatch.config.plans import PlanReader
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.doubts import doubts_about
from coverwatch_monitor.settings.input import FEEDS, Input, InputFormat, Scale
from coverwatch_monitor.settings.model import LedgerReference, Limits, ModelSettings
from coverwatch_monitor.settings.source import Source
from coverwatch_storage.db.encryption import Keyring
from coverwatch_storage.models.history import SettingsFile
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network
from coverwatch_streaming.runtime import now

FILE_NAME = "coverwatch.toml"
DEMO_FOLDER = Path("coverwatch-demo")
Section = TypeVar("Section", bound=Struct)


class _TopLevel(Struct):
    database_url: str | None = None
    data_dir: str = ".coverwatch"
    encryption_keys: list[str] = []
    kafka: dict[str, Any] = {}
    http: dict[str, Any] = {}
    network: dict[str, Any] = {}
    models: dict[str, Any] = {}
    plans: dict[str, Any] = {}
    subscriptions: dict[str, Any] = {}
    heartbeat: dict[str, Any] | None = None


@dataclass(frozen=True)
class Config:
    """The checked contents of a settings file."""

    path: Path
    folder: Path
    data_dir: Path
    database_url: str | None = field(repr=False)
    kafka: KafkaSettings
    http: HttpSettings
    models: dict[str, ModelSettings]
    broken_models: dict[str, str]  # what is wrong with each; the others can still be monitored
    # Raw tables, checked only when needed: someone without the channels' secrets can still use the other commands.
    unread: dict[str, Any] = field(repr=False)
    file: SettingsFile
    keyring: Keyring = field(default_factory=Keyring)
    plan_problems: tuple[str, ...] = ()  # none of them stops a model from being monitored
    source_urls: dict[tuple[str, str], Any] = field(default_factory=dict, repr=False)  # as written, by model and feed

    @property
    def network(self) -> Network:
        return self.kafka.network

    def section(self, key: str, kind: type[Section]) -> Section | None:
        """Check one of the `unread` tables, such as `[heartbeat]`, and return it, or None if it is absent."""
        raw = self.unread.get(key)
        return None if raw is None else _section(self.path, key, _expand(self.path, raw), kind)

    def sections(self, key: str, kind: type[Section]) -> dict[str, Section]:
        """Check the named tables under a key, such as `[subscriptions.NAME]`, and return them by name."""
        tables = _expand(self.path, self.unread.get(key, {}))
        return {name: _section(self.path, f"{key}.{name}", raw, kind) for name, raw in tables.items()}

    def source_url(self, model: str, feed: str) -> str:
        """Return the URL of a feed's query. Only the commands that read the source need its secret."""
        if not isinstance(url := _expand(self.path, self.source_urls.get((model, feed))), str):
            raise UsageError(f'it needs a url, such as "postgresql://user:${{PASSWORD}}@host/database", in {self.path}')
        return url

    def model(self, name: str | None) -> tuple[str, ModelSettings]:
        """Return the name and settings of the named model, or of the only one."""
        names = [*self.models, *self.broken_models]
        name = names[0] if name is None and len(names) == 1 else name
        if name in self.broken_models:
            raise UsageError(self.broken_models[name])
        if name is None or name not in self.models:
            problem = "name a model with --model" if name is None else f"the settings have no [models.{name}]"
            raise UsageError(f"{problem} (they have: {', '.join(names) or 'none'})")
        return name, self.models[name]

    def model_name(self, name: str | None) -> str:
        """Return the given name, which the settings need not have, or else that of their only model."""
        return name or self.model(None)[0]

    def doubts(self) -> list[str]:
        """Return a warning for each setting that is allowed, but probably not what was meant."""
        doubts = [f"models.{name}: {doubt}" for name, found in self.models.items() for doubt in doubts_about(found)]
        return [*doubts, *self.http.doubts(), *self.plan_problems]

    def require_all_models(self) -> None:
        """Raise `UsageError` if any model's settings are wrong."""
        for problem in self.broken_models.values():
            raise UsageError(problem)


def load_config(path: Path | None = None) -> Config:
    """Load the settings from `path`, else COVERWATCH_CONFIG, else the working directory.

    If no file is named or found, COVERWATCH_DATABASE_URL alone is enough for the commands that only read.
    """
    named = path or (Path(found) if (found := os.environ.get("COVERWATCH_CONFIG")) else None)
    path, url = named or Path(FILE_NAME), os.environ.get("COVERWATCH_DATABASE_URL")
    document = {} if url and not named and not path.exists() else _read_toml(path)
    if url:
        document["database_url"] = url
    if keys := os.environ.get("COVERWATCH_ENCRYPTION_KEYS", "").strip(", \n"):
        document["encryption_keys"] = keys.split(",")
    later: dict[str, Any] = {
        key: document.pop(key) for key in ("models", "plans", "subscriptions", "heartbeat") if key in document
    }
    top = _section(path, "", _expand(path, document) | later, _TopLevel)
    folder = path.absolute().parent

    models, broken, plans = {}, {}, PlanReader(top.plans)
    urls = {(name, feed): table.pop("url") for name, feed, table in _source_tables(top.models) if "url" in table}
    for name, raw in top.models.items():
        try:
            models[name] = model_settings(path, name, plans.resolve(name, _expand(path, raw)))
        except UsageError as error:
            broken[name] = str(error)
    if "network" in top.kafka:
        raise UsageError(f"{path}: 'network' does not belong in [kafka]: make it a table of its own, [network]")
    network = _section(path, "network", _with_files_in(folder, top.network), Network)
    kafka = structs.replace(_section(path, "kafka", _with_files_in(folder, top.kafka), KafkaSettings), network=network)
    for name, token in top.http["tokens"].items() if isinstance(top.http.get("tokens"), dict) else ():
        _check_keys(path, f"http.tokens.{name}", token, Token)
    _check_keys(path, "http.sign_on", top.http.get("sign_on"), SignOn)
    http, data_dir = _section(path, "http", top.http, HttpSettings), folder / Path(top.data_dir).expanduser()
    file = SettingsFile(socket.gethostname(), str(folder / path.name), now(), tuple(top.models))
    keyring = Keyring(top.encryption_keys)
    return Config(
        path,
        folder,
        data_dir,
        top.database_url,
        kafka,
        http,
        models,
        broken,
        later,
        file,
        keyring,
        tuple(plans.problems),
        urls,
    )


def _source_tables(models: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each source's model, feed and table."""
    for name, raw in models.items():
        sources = raw.get("sources") if isinstance(raw, dict) else None
        for feed, table in sources.items() if isinstance(sources, dict) else ():
            if isinstance(table, dict):
                yield name, feed, table


def _with_files_in(folder: Path, table: dict[str, Any]) -> dict[str, Any]:
    """Return the table with the paths of its files taken from the settings' folder."""
    return {
        key: str(folder / value) if key.endswith("_file") and isinstance(value, str) else value
        for key, value in table.items()
    }


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except FileNotFoundError:
        demo = DEMO_FOLDER / FILE_NAME
        hint = f"for the demo's, add --config {demo}" if demo.exists() else "`coverwatch init` writes them"
        raise UsageError(f"there are no settings at {path}: name a file with --config ({hint})") from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Name the settings file with --config.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None


def _expand(path: Path, value: Any) -> Any:
    """Replace each `${NAME}` in the values with that environment variable."""

    def from_environment(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise UsageError(f"{path} uses ${{{match[1]}}}, which is not set: export it, or write the value")
        return os.environ[match[1]]

    if isinstance(value, dict):
        return {key: _expand(path, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_expand(path, item) for item in value]
    return re.sub(r"\$\{(\w+)\}", from_environment, value) if isinstance(value, str) else value


def check_model_name(path: Path, name: str) -> None:
    if not re.fullmatch(r"[\w][\w .-]{0,99}", name):
        raise UsageError(f"{path}: {name!r} cannot name a model: use letters, digits, spaces, '.', '-' and '_'")


def model_settings(path: Path, name: str, raw: Any) -> ModelSettings:
    """Return the settings in one table under `models`, or raise UsageError."""
    where = f"models.{name}"
    check_model_name(path, name)
    if isinstance(raw, dict):
        _check_keys(path, f"{where}.reference", raw.get("reference"), LedgerReference)
        for segment, limits in raw["limits"].items() if isinstance(raw.get("limits"), dict) else ():
            _check_keys(path, f'{where}.limits."{segment}"', limits, Limits)
        _check_input_keys(path, f"{where}.input", raw.get("input"), Input)
        for _, feed, table in _source_tables({name: raw}):
            _check_keys(path, f"{where}.sources.{feed}", table, Source)
        if "horizon" not in raw:
            _check_keys(path, where, raw, ModelSettings)
            raise UsageError(f'{path}: [{where}] needs the outcome window of its PD, such as horizon = "365d"')
    return _section(path, where, raw, ModelSettings)


def _check_input_keys(path: Path, where: str, raw: Any, kind: type[InputFormat]) -> None:
    if isinstance(raw, dict):
        _check_keys(path, where, raw, kind)
        _check_keys(path, f"{where}.pd_scale", raw.get("pd_scale"), Scale)
        for feed in FEEDS:
            _check_input_keys(path, f"{where}.{feed}", raw.get(feed), InputFormat)


def _section(path: Path, where: str, raw: Any, kind: type[Section]) -> Section:
    _check_keys(path, where, raw, kind)
    try:
        return msgspec.convert(raw, kind)
    except msgspec.ValidationError as error:
        problem, _, key = str(error).replace("`", "").partition(" - at $")
        if choices := _choices(kind, key.lstrip(".")):
            problem += f": choose from {', '.join(choices)}"
        raise UsageError(f"{path}: {(where + key).lstrip('.') or 'settings'}: {problem}") from None


def _choices(kind: type[Struct], key: str) -> list[str]:
    """Return the values that a dotted key allows, if it has a fixed set of them."""
    name, _, rest = key.partition(".")
    for known in structs.fields(kind):
        info = msgspec.inspect.type_info(known.type) if known.name == name else None
        if isinstance(info, msgspec.inspect.StructType):
            return _choices(info.cls, rest)
        for option in info.types if isinstance(info, msgspec.inspect.UnionType) else [info]:
            if isinstance(option, msgspec.inspect.LiteralType) and not rest:
                return [str(value) for value in option.values]
    return []


def _check_keys(path: Path, where: str, raw: Any, kind: type[Struct]) -> None:
    """Refuse an unknown key, and suggest the nearest known one."""
    known = kind.__struct_fields__
    for key in raw if isinstance(raw, dict) else ():
        if kind is ModelSettings and key not in known and key in InputFormat.__struct_fields__:
            raise UsageError(f"{path}: {key!r} does not belong in [{where}]: move it to [{where}.input]")
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else f"the keys are {', '.join(known)}"
            raise UsageError(f"{path}: unknown key {key!r}{f' in [{where}]' if where else ''}: {remedy}")
