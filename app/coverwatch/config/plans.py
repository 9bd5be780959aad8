"""Reading the tables under `plans`. A mistake in one costs only the limit that has it."""

import difflib
from collections.abc import Iterable
from typing import Any

import msgspec

from coverwatch_monitor.settings.plan import MEASURES, Limit, Plan

_OPTIONS = ("alert_on_segments", "valid_from")


class PlanReader:
    """Puts plans in the place of their names in models' settings, and gathers what is wrong with them."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.problems: list[str] = []
        self._plans = {name: self._read(name, f"plans.{name}", table) for name, table in tables.items()}

    def resolve(self, model: str, raw: Any) -> Any:
        """Return a model's table with its whole plan, which it may name or spell out."""
        if not isinstance(raw, dict) or (given := raw.get("plan")) is None:
            return raw
        if isinstance(given, dict):
            plan = self._read(model, f"models.{model}.plan", given)
        elif (known := self._plans.get(str(given))) is not None:
            plan = known
        else:
            remedy = _suggestion(str(given), self._plans) or "add that table"
            self.problems.append(f"models.{model}.plan: there is no [plans.{given}], so it is ignored: {remedy}")
            plan = Plan(str(given), unreadable=("",))
        return raw | {"plan": msgspec.to_builtins(plan)}

    def _read(self, name: str, where: str, table: Any) -> Plan:
        if not isinstance(table, dict):
            self.problems.append(f"{where} is ignored: make it a table of limits, [{where}]")
            return Plan(name, unreadable=("",))
        plan, limits, unreadable = Plan(name), {}, []
        for key, raw in table.items():
            try:
                if key in _OPTIONS:
                    plan = msgspec.convert(msgspec.to_builtins(plan) | {key: raw}, Plan)
                else:
                    limits[key] = _limit(key, raw)
            except (ValueError, msgspec.ValidationError) as error:
                problem = str(error).replace("`", "").replace(" - at $.", " for ")
                self.problems.append(f"{where}.{key} is ignored: {problem}")
                unreadable.append(key)
        return msgspec.structs.replace(plan, limits=limits, unreadable=tuple(unreadable))


def _limit(name: str, raw: Any) -> Limit:
    if name not in MEASURES and not (isinstance(raw, dict) and "query" in raw):
        remedy = _suggestion(name, [*MEASURES, *_OPTIONS]) or f"choose from {', '.join(MEASURES)}, or give it a `query`"
        raise ValueError(f"there is no such measure: {remedy}")
    if not isinstance(raw, dict) or not {"amber", "red"} <= raw.keys() <= {*Limit.__struct_fields__}:
        raise ValueError("write a limit as { amber = 0.10, red = 0.25 }. It may also have a query and a time_limit")
    limit = msgspec.convert(raw, Limit)
    limit.check(name)
    return limit


def _suggestion(word: str, known: Iterable[str]) -> str:
    return "".join(f"did you mean {nearest!r}?" for nearest in difflib.get_close_matches(word, list(known), n=1))
