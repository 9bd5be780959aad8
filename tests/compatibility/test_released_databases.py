"""A database that a release wrote opens whole, its figures continue, and nobody is notified twice.

Each fixture from `written` to `continued` takes a copy of a database one stage further, once, and the tests read it.
They pin no limit, severity, title or grouping, since a new engine may change those.
"""

import contextlib
from collections import Counter
from dataclasses import dataclass
from functools import cache

import pytest

from coverwatch import Monitor
from coverwatch.reporting.schedule import issue_due_report
from coverwatch.simulation.portfolio import Drift
from coverwatch_monitor.engine.upgrades import STEPS
from coverwatch_monitor.version import ENGINE_VERSION
from coverwatch_storage.alerting.outbox import pages_of
from coverwatch_storage.db.connection import Database
from tests.support import panel_feeds
from tests.support.books import day, on, score, simulated_book
from tests.support.project import Project
from tests.support.releases import RELEASES, ReleasedProject
from tests.support.servers.receiver import Receiver

pytestmark = pytest.mark.slow  # a release's own code writes the database

FIRST_RELEASE, *LATER_RELEASES = RELEASES
# The releases that a database has been under. The last has a frozen state that each release converted in turn.
HISTORIES = [*((release,) for release in RELEASES), tuple(RELEASES)]
UPGRADE_DAY, LAST_DAY, LAST_REFERENCE_DAY = 140, 182, 41
# `m` has a reference file and a rebaseline. `pruned` has retention, and a reference drawn from the ledger.
MODELS = ("m", "pruned")
# Views of what was loaded, decided or sent. No restatement may change their rows.
RECORDS = (
    *("loans", "labels", "conflicts", "rejected_events", "reference_history", "reference_loans"),
    *("activity", "silences", "subscriptions", "notifications", "reports"),
)
# The figures that every release keeps. Limits are not among them: they move when a signal is added.
KEPT_FIGURES = {
    "coverage": "model, segment, cohort_start, judged_at, status, n, accepted, defaults, expected_defaults, "
    "reference_coverage, aci_coverage, issued_coverage, alpha_t, alpha_min, alpha_max, set_size",
    # A release runs uncompiled, and on some processors NumPy's logarithm differs from numba's in the last bit.
    "stability": "model, segment, variable, period_start, n, reference_n, ks, cramer_von_mises, "
    "round(psi::numeric, 10), round(kl::numeric, 10), round(jensen_shannon::numeric, 10)",
}
OPEN_ALERTS = """
    SELECT id, (model, segment, signal, variable)::text AS subject, model, signal, state, acknowledged_by
    FROM alerts WHERE state IN ('firing', 'acknowledged')
"""
INCIDENTS = """
    SELECT id, model, state, acknowledged_at, acknowledged_by,
        array(SELECT id FROM alerts WHERE incident_id = i.id) AS alerts
    FROM incidents i
"""


@dataclass(frozen=True)
class Written:
    """What a release left behind."""

    release: str
    database: str
    views: dict  # for each view, its columns and its rows
    figures: dict
    open_alerts: list
    incidents: list  # the first release had none
    pending: list  # the webhook ids that wait for the subscriber that was down
    sent: list  # the messages that the steady subscriber got


@dataclass(frozen=True)
class Stage:
    """A database under today's code, with the messages that each subscriber has got since the upgrade."""

    project: Project
    steady: list
    recovering: list


@pytest.fixture(scope="module")
def book():
    return simulated_book(days=LAST_DAY, loans_per_year=10_000, drifts=(Drift(56, 5, region=0, utilisation_shift=1.2),))


@pytest.fixture(scope="module")
def receivers():
    """A subscriber that accepts everything, and one that is down until the upgrade."""
    with Receiver() as steady, Receiver() as recovering:
        yield steady, recovering


@pytest.fixture(scope="module")
def under_release(new_module_project, tmp_path_factory):
    """A function that points a release's one process at a new database, which is empty or a copy."""
    with contextlib.ExitStack() as stack:

        @cache
        def process(release):
            folder = tmp_path_factory.mktemp(release)
            return stack.enter_context(contextlib.closing(ReleasedProject(release, folder, None)))

        def point(release, template="template1"):
            process(release).url = new_module_project(template).url
            return process(release)

        yield point


@pytest.fixture(scope="module")
def write(book, receivers, under_release):
    """A function that returns what a history of releases has written."""

    @cache
    def written_by(*history):
        *earlier, release = history
        if earlier:
            before = written_by(*earlier)
            old, sent = configure(under_release(release, before.database), book), before.sent
            for model in MODELS:
                old.run("replay", "--model", model, "--as-of", on(UPGRADE_DAY))
        else:
            old = configure(under_release(release), book)
            sent = use_every_feature(old, book, *receivers)
        if release != FIRST_RELEASE:
            handle_incidents(old)
        return what_is_in(old, release, sent)

    return written_by


@pytest.fixture(scope="module", params=HISTORIES, ids=" then ".join)
def written(request, write):
    return write(*request.param)


@pytest.fixture(scope="module")
def clean(book, new_module_project):
    """The figures of the whole book under today's code, with no retention and no upgrade."""
    project = configure(new_module_project(), book, retention=None)
    load(project, book, 105)
    rebaseline_and_erase(project, book)
    load(project, book, LAST_DAY)
    return kept_figures(project)


@pytest.fixture(scope="module")
def opened(written, book, new_module_project):
    """Migrated, but not yet restated."""
    project = configure(new_module_project(written.database), book)
    project.run("sql", "SELECT 1")
    return project


@pytest.fixture(scope="module")
def notified(opened, book, receivers, new_module_project):
    """Restated with no new event, after which everything due was sent."""
    project = configure(new_module_project(database_of(opened)), book)
    for model in MODELS:
        project.run("replay", "--model", model, "--as-of", on(UPGRADE_DAY))
    with Monitor(project.config) as monitor:
        issue_due_report(monitor.database, "m")
    project.run("subscriptions", "retry")
    for model in MODELS:
        project.run("replay", "--model", model, "--as-of", on(UPGRADE_DAY), "--notify")
    return Stage(project, *map(take_messages, receivers))


@pytest.fixture(scope="module")
def continued(notified, book, receivers, new_module_project):
    """With every event sent again, and six more weeks of them."""
    project = configure(new_module_project(database_of(notified.project)), book)
    load(project, book, LAST_DAY, "--notify")
    steady, recovering = map(take_messages, receivers)
    return Stage(project, notified.steady + steady, notified.recovering + recovering)


def use_every_feature(old, book, steady, recovering):
    """Work a release as its users would, and return the messages that it sent."""
    old.run("subscriptions", "add", steady.url)
    old.run("silence", "--match", "model=pruned", "--match", "signal=psi", "--for", "30d", "--reason", "Known")
    load(old, book, 105, "--notify")
    rebaseline_and_erase(old, book)
    load(old, book, UPGRADE_DAY, "--notify")
    old.issue_report("m")
    old.run("subscriptions", "retry")
    for found in old.rows("SELECT id FROM alerts WHERE state = 'firing' AND signal = 'alpha_t'"):
        old.run("acknowledge", found["id"], "--note", "Looking into it")
    recovering.status = 503
    old.run("subscriptions", "add", recovering.url, "--match", "model=pruned")
    assert "undelivered" in old.attempt("replay", "--model", "pruned", "--as-of", on(UPGRADE_DAY), "--notify").err
    recovering.status = 200
    recovering.requests.clear()
    return take_messages(steady)


def handle_incidents(old):
    """Acknowledge the open incidents of `m`, and silence one of them."""
    numbers = [row["id"] for row in old.rows("SELECT id FROM incidents WHERE model = 'm' AND resolved_at IS NULL")]
    for number in numbers:
        old.run("acknowledge", "--incident", number, "--note", "Looking into it")
    old.run("silence", "--incident", numbers[0], "--for", "30d", "--reason", "Known")


def what_is_in(old, release, sent):
    query = """
        SELECT table_name, string_agg(quote_ident(column_name), ', ') AS columns FROM information_schema.columns
        WHERE table_schema = 'monitoring' AND (table_name, column_name) <> ('models', 'fingerprint')
            AND (table_name, column_name) <> ('models', 'settings')
        GROUP BY 1
    """
    views = {view: (columns, rows_of(old, view, columns)) for view, columns in map(dict.values, old.rows(query))}
    incidents = old.rows(INCIDENTS) if "incidents" in views else []
    pending = [found["webhook_id"] for found in old.rows("SELECT * FROM notifications WHERE state = 'pending'")]
    return Written(release, database_of(old), views, kept_figures(old), old.rows(OPEN_ALERTS), incidents, pending, sent)


def database_of(project):
    return project.value("SELECT current_database()")


def take_messages(receiver):
    messages = [body for _, body, _ in receiver.requests]
    receiver.requests.clear()
    return messages


def configure(project, book, retention="50d"):
    pruned = book.settings | {"reference": {"until": str(day(LAST_REFERENCE_DAY).date())}, "min_reference": 300}
    pruned |= {"retention": retention} if retention else {}
    return book.configure(project, monthly_report=True, others={"pruned": pruned})


def load(project, book, until, *options):
    """Replay every event before a day into both models, with one that is rejected and one that conflicts."""
    scores = [event for event in book.scores if event["scored_at"] < on(until)]
    scores += [score("unusable", 100, pd=2), book.scores[2600] | {"scored_at": on(101)}]
    labels = [event for event in book.labels if event["observed_at"] < on(until)]
    files = ["--scores", project.write("scores.jsonl", scores), "--labels", project.write("labels.jsonl", labels)]
    for model in MODELS:
        project.run("replay", "--model", model, *files, "--as-of", on(until), *options)


def rebaseline_and_erase(project, book):
    project.run("rebaseline", "--model", "m", "--from", on(84), "--population-only", "--reason", "A new channel")
    project.run("erase", "--model", "m", erased_loan(book))


def erased_loan(book):
    return next(event["id"] for event in book.labels if event["default"])


def rows_of(project, view, columns):
    return Counter(row["v"] for row in project.rows(f"SELECT v::text FROM (SELECT {columns} FROM {view}) v"))


def kept_figures(project):
    return {view: sorted(rows_of(project, view, columns).elements()) for view, columns in KEPT_FIGURES.items()}


def lost_rows(project, written, views):
    """Return some rows of each view that the release showed, and that are gone or changed."""
    lost = {view: written.views[view][1] - rows_of(project, view, written.views[view][0]) for view in views}
    return {view: list(rows)[:3] for view, rows in lost.items() if rows}


def lost_acknowledgements(project, written):
    """Return the open alerts on subjects that someone had taken on, and that are no longer theirs."""
    owners = {one["subject"]: one["acknowledged_by"] for one in written.open_alerts if one["state"] == "acknowledged"}
    still_open = [one for one in project.rows(OPEN_ALERTS) if one["subject"] in owners]
    assert {one["model"] for one in still_open} == set(MODELS)  # the drift goes on
    return [one for one in still_open if one["acknowledged_by"] != owners[one["subject"]]]


def lost_incidents(project, written):
    """Return the incidents that are gone, lost their owner, or gave way to a new one. They may merge, split or end."""
    before, after = ({one["id"]: one for one in rows} for rows in (written.incidents, project.rows(INCIDENTS)))
    still_open = {number for number, one in after.items() if one["state"] != "resolved"}
    assert {after[n]["model"] for n in still_open & before.keys()} == {one["model"] for one in written.incidents}
    under_new_ids = {alert for number in still_open - before.keys() for alert in after[number]["alerts"]}

    def is_kept(old, new):
        if new["state"] == "resolved":
            return old["state"] == "resolved" or under_new_ids.isdisjoint(old["alerts"])
        owned = ("state", "acknowledged_at", "acknowledged_by")
        return old["state"] != "acknowledged" or all(old[name] == new[name] for name in owned)

    return [one for number, one in before.items() if number not in after or not is_kept(one, after[number])]


def alerts_outside_incidents(project):
    return project.rows("""
        SELECT a.id FROM alerts a LEFT JOIN incidents i ON i.id = a.incident_id
        WHERE i.model IS DISTINCT FROM a.model OR (a.resolved_at IS NULL AND i.resolved_at IS NOT NULL)
    """)


def alerts_in(messages):
    return {alert["id"] for body in messages for alert in body["alerts"]}


def repeats(messages):
    """Return what a subscriber was told again: a message, a report, or an alert whose state it already knew."""
    found = [name for name, count in Counter(body["id"] for body in messages).items() if count > 1]
    known = {}
    for body in messages:
        subjects = [(one["model"], one["segment"], one["signal"], one["variable"]) for one in body["alerts"]]
        for subject in subjects or [body["summary"]]:
            # An escalation is news in itself, and reminds of the open alerts.
            if known.get(subject) == body["type"] and (body.get("incident") or {}).get("event") != "escalated":
                found.append((subject, body["type"]))
            known[subject] = body["type"]
    return found


def test_the_release_wrote_all_that_an_upgrade_could_lose(written, new_project):
    old = new_project(written.database)
    assert [view for view in (*RECORDS, *KEPT_FIGURES) if not written.views[view][1]] == []
    assert old.value("SELECT min(scored_at) FROM loans WHERE model = 'pruned'") > day(LAST_REFERENCE_DAY + 1)
    assert old.value("SELECT count(*) FROM reference_history WHERE model = 'm'") == 2
    assert old.value("SELECT erased_ids FROM models WHERE model = 'm'") == 1
    alerts = {(one["model"], one["signal"], one["state"]) for one in written.open_alerts}
    assert {("pruned", "alpha_t", "acknowledged"), ("pruned", "psi", "firing")} <= alerts
    assert {body["type"] for body in written.sent} >= {"alert.firing", "alert.resolved", "report"}
    assert written.pending
    if written.release != FIRST_RELEASE:
        assert {("m", "acknowledged"), ("pruned", "firing")} <= {(i["model"], i["state"]) for i in written.incidents}
        assert old.value("SELECT count(incident_id) FROM silences")
        frozen = "coverwatch.checkpoints c JOIN coverwatch.models m ON (m.id, m.frozen_at) = (c.model_id, c.at)"
        assert old.value(f"SELECT engine_version FROM {frozen}") == RELEASES[written.release]


def test_the_migrations_keep_every_row_and_give_every_alert_an_incident(opened, written):
    assert lost_rows(opened, written, written.views) == {}
    assert opened.value("SELECT sum(alerts) FROM incidents") == written.views["alerts"][1].total()
    assert alerts_outside_incidents(opened) == []


def test_verify_restates_the_figures_and_passes(opened, written, book, new_project):
    project = configure(new_project(database_of(opened)), book)
    fingerprints = project.rows("SELECT model, fingerprint FROM models")
    assert project.run("verify").count("all match") == len(MODELS)
    if RELEASES[written.release] < ENGINE_VERSION:
        assert [row for row in project.rows("SELECT model, fingerprint FROM models") if row in fingerprints] == []
    assert lost_rows(project, written, [view for view in RECORDS if view != "activity"]) == {}
    # The steps of alerts follow the new figures. What people did stays.
    done = "SELECT at, actor, action, alert_id, note FROM activity WHERE actor <> 'coverwatch'"
    assert [row for row in opened.rows(done) if row not in project.rows(done)] == []
    assert kept_figures(project) == written.figures


def test_alerts_and_incidents_keep_their_ids_and_acknowledgements(notified, written):
    ids = {one["subject"]: one["id"] for one in written.open_alerts}
    shifts = [one for one in notified.project.rows(OPEN_ALERTS) if one["signal"] == "psi" and one["subject"] in ids]
    assert shifts
    assert [one for one in shifts if one["id"] != ids[one["subject"]]] == []
    assert lost_acknowledgements(notified.project, written) == []
    assert alerts_outside_incidents(notified.project) == []
    assert notified.project.rows("SELECT id FROM incidents WHERE alerts = 0 AND resolved_at IS NULL") == []
    assert lost_incidents(notified.project, written) == []


def test_an_incident_whose_alerts_were_all_acknowledged_stays_so_when_others_join_it(opened, notified):
    query = "SELECT id FROM incidents WHERE state = %s"
    acknowledged = opened.rows(query, "acknowledged")
    assert [one for one in notified.project.rows(query, "acknowledged") if one in acknowledged]
    assert [one for one in notified.project.rows(query, "firing") if one in acknowledged] == []


def test_pending_notifications_are_delivered_and_nobody_is_sent_old_news(notified, written):
    assert [body["id"] for body in notified.recovering if body["id"] in written.pending] == written.pending

    # A new engine may find an incident, or end one. It has nothing to add about those that go on.
    heard = alerts_in(written.sent)
    known = {one["id"]: one["state"] for one in notified.project.rows(INCIDENTS) if heard & set(one["alerts"])}
    assert {"firing", "acknowledged"} & set(known.values())
    assert [body for body in notified.steady if not body["type"].startswith("alert.")] == []
    told = [body["incident"] for body in notified.steady]
    assert len({incident["id"] for incident in told}) == len(told)
    for body, incident in zip(notified.steady, told, strict=True):
        if body["type"] != "alert.resolved":
            assert (incident["event"], incident["resolved_at"]) == ("opened", None)
            assert incident["id"] not in known
            assert heard.isdisjoint(alerts_in([body]))
    still_open = {alert["id"] for alert in notified.project.rows(OPEN_ALERTS)}
    assert still_open.isdisjoint(alerts_in(body for body in notified.steady if body["type"] == "alert.resolved"))


def test_later_events_continue_the_figures_as_a_clean_replay_would(continued, written, book, clean):
    project = continued.project
    assert len(clean["coverage"]) > len(written.figures["coverage"])
    assert kept_figures(project) == clean
    assert lost_acknowledgements(project, written) == []
    assert project.rows("SELECT model FROM loans WHERE model = 'm' AND id = %s", erased_loan(book)) == []
    project.run("verify")


def test_silences_hold_and_nothing_is_sent_twice(continued, written):
    assert (repeats(written.sent + continued.steady), repeats(continued.recovering)) == ([], [])
    assert lost_rows(continued.project, written, ["silences"]) == {}
    heard = [alert for body in continued.steady + continued.recovering for alert in body["alerts"]]
    assert ("pruned", "psi") not in {(alert["model"], alert["signal"]) for alert in heard}
    assert continued.project.value("SELECT count(*) FROM notifications WHERE state <> 'delivered'") == 0


def test_the_pages_that_the_first_release_opened_close_with_their_incidents(write, book, receivers, new_project):
    written = write(FIRST_RELEASE)
    project = configure(new_project(written.database), book)
    project.run("replay", "--model", "m", "--as-of", on(UPGRADE_DAY), "--notify")
    open_ids = {alert["id"] for alert in written.open_alerts if alert["model"] == "m"}
    pages = {body["id"] for body in written.sent if open_ids & alerts_in([body])}
    project.run("rebaseline", "--model", "m", "--from", on(UPGRADE_DAY + 5), "--reason", "A new model")
    project.run("replay", "--model", "m", "--as-of", on(LAST_DAY + 60), "--notify")
    for receiver in receivers:
        receiver.requests.clear()
    endings = project.rows("SELECT id FROM notifications WHERE incident_event = 'resolved'")
    with Database(project.url).connect() as connection:
        closed = {page for ending in endings for page in pages_of(connection, ending["id"])}
    assert closed >= pages != set()


def test_a_signal_that_an_upgrade_starts_afresh_ends_its_frozen_alerts(write, book, new_project, monkeypatch):
    written = write(FIRST_RELEASE)
    last = max(STEPS)
    monkeypatch.setitem(STEPS, last, STEPS[last]._replace(afresh=(*STEPS[last].afresh, "psi")))
    project = configure(new_project(written.database), book)
    assert "all match" in project.run("verify", "--model", "pruned")
    changes = project.rows("""
        SELECT DISTINCT c.at > frozen_at AS later, change FROM coverwatch.alert_changes c
        JOIN coverwatch.models m ON m.id = c.model_id WHERE name = 'pruned' AND signal = 'psi' AND c.at >= frozen_at
    """)
    assert {(False, "withdrawn"), (True, "fired")} <= {(row["later"], row["change"]) for row in changes}


@pytest.mark.parametrize("release", LATER_RELEASES)
@pytest.mark.parametrize(("feed", "retention"), [("defaults", {}), ("tape", {"retention": "100d"})])
def test_a_book_of_accounts_opens_whole_and_continues(release, feed, retention, under_release, new_project):
    settings, upgrade = panel_feeds.SETTINGS | panel_feeds.FEEDS[feed] | {"min_reference": 50}, "2021-08-15"
    scores, labels = panel_feeds.events(feed)
    old = under_release(release).configure(**settings, **retention)
    old.replay(scores, [one for one in labels if str(one["observed_at"]) < upgrade], upgrade)
    written = what_is_in(old, release, [])
    assert [view for view in ("loans", "labels", *KEPT_FIGURES) if not written.views[view][1]] == []
    assert (written.views["loans"][1].total() < len(scores)) == bool(retention)

    project = new_project(written.database).configure(**settings, **retention)
    project.run("sql", "SELECT 1")
    assert lost_rows(project, written, written.views) == {}
    assert "all match" in project.run("verify")
    assert lost_rows(project, written, RECORDS) == {}
    assert kept_figures(project) == written.figures

    project.replay(labels=[one for one in labels if str(one["observed_at"]) >= upgrade], as_of=panel_feeds.END)
    clean = new_project().configure(**settings)
    clean.replay(scores, labels, panel_feeds.END)
    assert kept_figures(project) == kept_figures(clean) != written.figures
    project.run("verify")
