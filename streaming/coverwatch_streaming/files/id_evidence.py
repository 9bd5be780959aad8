"""Finding ids that several lenders in one source share."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from coverwatch_monitor.checks.ids import shared_ids_message, telling_apart
from coverwatch_streaming.decoding.columns.records import Records

_MOST_ROWS = 200_000


@dataclass
class IdEvidence:
    """The first rows' ids with their lenders, and later rows that have one of those ids."""

    id_paths: list[str]
    time_paths: list[str]  # for accounts, whose scores differ in their time
    lenders: dict[str, list[Hashable]]  # by the name of each column that may hold them
    _keys: list[tuple[str, ...]] = field(default_factory=list)
    _known: set[tuple[str, ...]] = field(default_factory=set)

    def observe(self, rows: Records) -> None:
        if not self.lenders or len(self._keys) > 2 * _MOST_ROWS:
            return
        paths = [*self.id_paths, *self.time_paths]
        keys = list(zip(*(map(str, rows.column(path).values) for path in paths), strict=True))
        if len(self._keys) < _MOST_ROWS:
            self._known.update(keys)
        kept = [at for at, key in enumerate(keys) if key in self._known]
        self._keys += [keys[at] for at in kept]
        for name, column in self.lenders.items():
            values = rows.column(name).values
            column += [str(values[at]) for at in kept]

    def problem(self) -> str | None:
        if (column := telling_apart(self._keys, self.lenders)) is None:
            return None
        ((example, _),) = Counter(self._keys).most_common(1)
        message = shared_ids_message(example[0], column, self.id_paths)
        return message[0].lower() + message[1:].removesuffix(".")
