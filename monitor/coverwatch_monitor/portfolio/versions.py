"""Following which version of the model scores each segment, and noting when that changes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coverwatch_monitor.data.loans import Loans, describe_value
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.tracks.context import EvaluationContext

# Each step is a CUSUM: a share of the scores, and by how many scores a version must pass it. So a few stray rows
# change nothing in a book of any size, and two versions side by side do not take turns.
_IN_USE_SHARE, _IN_USE_SCORES = 0.02, 15
_MAIN_SHARE, _MAIN_SCORES = 0.8, 5
_GONE_SHARE, _GONE_SCORES = 0.01, 5
# In one period. It bounds the rows and the state if the field holds something else, such as an id.
_MOST_VERSIONS = 20
OTHER, MISSING = "(other)", "(missing)"


class Run(SavedState):
    """A CUSUM, with the period in which it last left zero."""

    total: float = 0.0
    since: int = 0

    def passes(self, step: float, limit: float, at: int) -> bool:
        self.since = self.since if self.total else at
        self.total = max(0, self.total + step)
        return self.total >= limit


class Rival(SavedState):
    """A version other than a segment's main one."""

    arriving: Run
    leading: Run
    leaving: Run
    in_use: bool = False
    began: int | None = None  # of its change; None if it was there from the start, or is on its way out

    @classmethod
    def new(cls, *, in_use: bool = False) -> "Rival":
        return cls(Run(), Run(), Run(), in_use)


Step = tuple[str, str, int, int, str, bool]  # version, stage, the change's start, the stage's, previous, roll-back


class SegmentVersions(SavedState):
    """One segment's main version and its rivals."""

    main: str | None = None
    first_scores: dict[str, int] = {}  # until there are enough to tell the main version
    rivals: dict[str, Rival] = {}
    former: list[str] = []

    def follow(self, counts: Counter[str], at: int) -> Iterator[Step]:
        """Take in the scores of the period that starts `at`, and yield the stages that changes have reached."""
        if self.main is None:
            self._start(counts + Counter(self.first_scores))
            return
        main, total = self.main, counts.total()
        for version in sorted({*counts, *self.rivals} - {main, OTHER}):
            rival, count = self.rivals.setdefault(version, Rival.new()), counts[version]
            leads = rival.leading.passes(count - _MAIN_SHARE * total, _MAIN_SCORES, at)
            arrives = not rival.in_use and rival.arriving.passes(count - _IN_USE_SHARE * total, _IN_USE_SCORES, at)
            is_back = version in self.former
            if rival.began is None and (arrives or leads):
                rival.began = rival.leading.since if rival.in_use else rival.arriving.since
                rival.in_use = True
                yield version, "began", rival.began, rival.began, main, is_back
            if leads and rival.began is not None:
                yield version, "completed", rival.began, max(rival.began, rival.leading.since), main, is_back
                self._replace_main(version)
            elif rival.in_use and rival.leaving.passes(_GONE_SHARE * total - count, _GONE_SCORES, at):
                if rival.began is not None:
                    yield version, "withdrawn", rival.began, rival.leaving.since, main, is_back
                del self.rivals[version]
            elif not rival.in_use and not rival.arriving.total:
                del self.rivals[version]

    def _start(self, counts: Counter[str]) -> None:
        if counts.total() < _IN_USE_SCORES:
            self.first_scores = dict(sorted(counts.items()))
            return
        self.main, self.first_scores = max(sorted(counts), key=counts.__getitem__), {}
        for version in sorted(counts.keys() - {self.main, OTHER}):
            if counts[version] >= max(2, _IN_USE_SHARE * counts.total()):
                self.rivals[version] = Rival.new(in_use=True)

    def _replace_main(self, version: str) -> None:
        assert self.main is not None
        del self.rivals[version]
        self.rivals[self.main] = Rival.new(in_use=True)
        self.main, self.former = version, [*self.former[-_MOST_VERSIONS:], self.main]


class Versions(SavedState):
    """The versions of each segment, as read from one field."""

    field: str | None = None
    segments: dict[str, SegmentVersions] = {}
    spellings: dict[str, str] = {}  # "2" and "2.0" are one version, named as it first came

    def close(self, context: EvaluationContext, loans: Loans, members: SegmentMembership) -> None:
        """Write a period's scores by version, and the changes that they show."""
        if self.field != context.settings.version:
            self.field, self.segments, self.spellings = context.settings.version, {}, {}
        if self.field is None:
            return
        by_segment = self._count(context, loans, members, self.field)
        cells = [(segment, *cell) for segment, counts in by_segment.items() for cell in sorted(counts.items())]
        _write(context, "versions", ("version", "n"), cells)
        steps = []
        for segment, counts in by_segment.items():
            del counts[MISSING]
            if counts:
                followed = self.segments.setdefault(segment, SegmentVersions())
                steps += [(segment, *step) for step in followed.follow(counts, context.start)]
        _write(context, "version_steps", ("version", "stage", "began_at", "since", "previous", "is_rollback"), steps)

    def main_of(self, segment: str) -> str | None:
        return self.segments[segment].main if segment in self.segments else None

    def _count(
        self, context: EvaluationContext, loans: Loans, members: SegmentMembership, field: str
    ) -> dict[str, Counter[str]]:
        codes, of_loan, sizes = np.unique(loans.fields[field], return_inverse=True, return_counts=True)
        common = np.argsort(-sizes, kind="stable")[:_MOST_VERSIONS]
        names = [*(self._spelled(describe_value(code, loans.texts)) for code in codes[common].tolist()), OTHER]
        position = np.full(len(codes), len(common))
        position[common] = np.arange(len(common))
        counts = np.bincount(members.segment * len(names) + position[of_loan][members.loan])
        found: dict[str, Counter[str]] = defaultdict(Counter)
        for cell in np.flatnonzero(counts).tolist():
            found[context.segments.names[cell // len(names)]][names[cell % len(names)]] += int(counts[cell])
        return found

    def _spelled(self, name: str) -> str:
        whole = name.removesuffix(".0")
        return self.spellings.setdefault(whole, name) if whole.isdigit() and len(whole) < 4 else name


def _write(context: EvaluationContext, table: str, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> None:
    if rows:
        segments, *columns = map(list, zip(*rows, strict=True))
        context.out.add(table, segments, period_start=context.start, **dict(zip(names, columns, strict=True)))
