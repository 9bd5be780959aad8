"""One book gives the same figures in every format and spelling, from files and from Kafka."""

import json

import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from tests.support.books import on
from tests.support.datasets.exports import as_csv
from tests.support.datasets.file_formats import PACKERS, WRITERS
from tests.support.servers.broker import produce
from tests.support.spelled_book import SETTINGS, SPELLINGS, book, spelled

BOOK, END = book(weeks=3), on(40)
FORMATS, PACKINGS = list(WRITERS), list(PACKERS)
# A file: its format, its compression and the spelling of each field.
FILES = st.tuples(
    st.sampled_from(FORMATS),
    st.sampled_from(PACKINGS),
    st.fixed_dictionaries({name: st.integers(0, len(forms) - 1) for name, forms in SPELLINGS.items()}),
)


def figures(project):
    """Every figure. A reference's true and false stay categories, so of that feature's bins only the PSI is taken."""
    rows = {(view, row) for view, rows in project.figures().items() for row in rows}
    query = "SELECT segment, period_start, round(psi::numeric, 12) FROM stability WHERE variable = 'owner'"
    kept = {(view, row) for view, row in rows if view not in ("bins", "stability") or ",owner," not in row}
    return kept | {("stability", str(row)) for row in project.rows(query)}


def replayed(project, contents):
    for feed, content in contents.items():
        (project.folder / feed).write_bytes(content)
    project.configure(**SETTINGS, reference="reference")
    project.replay(project.folder / "scores", project.folder / "labels", END)
    assert project.rows("SELECT reason FROM rejected_events") == []
    return figures(project)


@pytest.fixture(scope="module")
def plain(new_module_project):
    project = new_module_project()
    found = replayed(project, {feed: as_csv(spelled(rows, {})) for feed, rows in BOOK.items()})
    assert project.value("SELECT sum(n) FROM coverage WHERE segment = 'all' AND alpha_t > 0") == len(BOOK["scores"])
    assert project.value("SELECT count(psi) FROM stability WHERE segment = 'all'") == 3 * 4
    return found


def with_every_form(test):
    """Add the examples that between them have each format, each compression and each spelling."""
    for turn in range(max(-(-len(FORMATS) // 3), *map(len, SPELLINGS.values()))):
        files = [
            (FORMATS[n % len(FORMATS)], PACKINGS[n % len(PACKINGS)], dict.fromkeys(SPELLINGS, turn + n % 3))
            for n in range(3 * turn, 3 * turn + 3)
        ]
        test = example(files)(test)
    return test


@pytest.mark.slow
@with_every_form
@given(st.lists(FILES, min_size=3, max_size=3))
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
def test_any_format_and_spelling_gives_the_same_figures(new_module_project, plain, files):
    contents = {
        feed: PACKERS[packing](WRITERS[form](spelled(rows, choice)))
        for (feed, rows), (form, packing, choice) in zip(BOOK.items(), files, strict=True)
    }
    assert sorted(replayed(new_module_project(), contents) ^ plain) == []


def test_topics_that_change_their_spelling_with_each_event_give_the_same_figures(project, plain, kafka, new_topic):
    topics = {feed: new_topic() for feed in ("scores", "labels")}
    for feed, topic in topics.items():
        events = [spelled([row], dict.fromkeys(SPELLINGS, n))[0] for n, row in enumerate(BOOK[feed])]
        produce(kafka, topic, [json.dumps(event, default=str).encode() for event in events])
    project.write("reference.jsonl", spelled(BOOK["reference"], {}))
    named = {f"{feed}_topic": topic for feed, topic in topics.items()}
    daemon = project.configure(kafka, **SETTINGS, **named, reference="reference.jsonl").start_daemon()
    project.wait_for_figures(BOOK["labels"][-1]["observed_at"].date(), events=2 * len(BOOK["scores"]))
    daemon.stop()
    project.replay(as_of=END)
    assert sorted(figures(project) ^ plain) == []


def test_check_and_replay_warn_of_a_change_of_case(project):
    feeds = {
        feed: project.write(feed, [row | {"channel": word} for row in spelled(BOOK[feed], {})])
        for feed, word in (("reference", "Web"), ("scores", "WEB"))
    }
    project.configure(**SETTINGS | {"features": ["channel"]}, reference="reference")
    for command in ("check", "replay"):
        outcome = project.attempt(command, "--scores", feeds["scores"])
        assert "'Web' in the reference, and 'WEB' in the scores" in " ".join((outcome.out + outcome.err).split())
