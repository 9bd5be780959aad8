"""`init` and `check`, as a newcomer uses them."""

import shlex
from decimal import Decimal

import pytest

from coverwatch.config.loader import load_config
from coverwatch_monitor.settings.input import Scale
from tests.support.books import score
from tests.support.datasets.exports import as_csv, changed, dated, renamed, with_commas
from tests.support.datasets.simulated import card_holders, instalment_loans

THEIR_NAMES = {
    "id": "Loan Number",
    "scored_at": "Issue Date",
    "pd": "Model PD",
    "default": "Loan Status",
    "grade": "Rating",
}


def propose(project, *arguments):
    project.config.write_text(f'database_url = "{project.url}"\n')
    out = project.run("init", "--model", "m", *arguments)
    return out, load_config(project.config).model("m")[1]


def follow(project, out):
    return [project.run(*shlex.split(line)[1:]) for line in out.splitlines()[-2:]]


@pytest.mark.parametrize(
    ("book", "expected"),
    [(instalment_loans, ("365d", "month", ("grade", "purpose"))), (card_holders, ("30d", "day", ("education",)))],
)
def test_clean_files_are_told_apart_and_need_no_guess(project, tmp_path, book, expected):
    files = {feed: tmp_path / f"{feed}.csv" for feed in ("labels", "reference", "scores")}
    for feed, path in files.items():
        path.write_bytes(as_csv(getattr(book(), feed)))
    out, model = propose(project, *files.values())
    assert (model.horizon, model.period, model.segments) == expected
    assert (model.reference, model.fields, "Check these" in out) == (str(files["reference"]), {}, False)


@pytest.mark.slow
def test_an_awkward_export_reaches_the_right_ledger_by_the_two_commands_that_init_prints(project, tmp_path):
    scores, labels = instalment_loans().scores, {row["id"]: row for row in instalment_loans().labels}
    loans = changed(
        [row | labels[row["id"]] for row in scores], pd=lambda pd: Decimal(pd) * 100, purpose="{} für".format
    )
    loans = changed(with_commas(loans), default={"1": "Charged Off", "0": "Fully Paid"}.get)
    loans = renamed(dated(loans, lambda t: f"{t:%d.%m.%Y}"), lambda key: THEIR_NAMES.get(key, key))
    (tmp_path / "my loans.csv").write_bytes(as_csv(loans, "cp1252", "Loan book\r\n\r\n", delimiter=";"))

    out, model = propose(project, tmp_path / "my loans.csv")
    checked, _ = follow(project, out)
    assert ("debt_consolidation für" in checked, "Warnings: none" in checked) == (True, True), checked
    assert (model.horizon, model.segments, model.grade) == ("365d", ("rating", "purpose"), "rating")
    query = "SELECT id, scored_at::date::text, pd, outcome, fields -> 'loan_amnt' FROM loans"
    assert {tuple(row.values()) for row in project.rows(query)} == {
        (row["id"], row["scored_at"], float(row["pd"]), int(labels[row["id"]]["default"]), int(row["loan_amnt"]))
        for row in scores
    }


def test_a_tape_and_points_and_decisions_are_recognised(project, tmp_path):
    decided = [
        {"app_id": n, "ts": "2021-01-05", "score": 500 + n, "decision": "ok" if n % 3 else "Refused"} for n in range(60)
    ]
    tape = [
        {"account": n, "month": f"2021{month:02}", "status": "Write-off" if n == 1 else "Performing", "DPD": n}
        for n in range(60)
        for month in range(2, 8)
    ]
    out, model = propose(
        project, "--force", "--scores", project.write("s", decided), "--labels", project.write("l", tape)
    )
    scores, labels = model.reading("scores"), model.reading("labels")
    assert (model.label_feed, labels.default_values, labels.open_values) == ("tape", ("Write-off",), ("Performing",))
    assert labels.fields.items() >= {"id": "account", "observed_at": "month", "days_past_due": "DPD"}.items()
    assert (scores.fields["id"], scores.fields["scored_at"], scores.declined_values) == ("app_id", "ts", ("Refused",))
    # No loan has matured, so the scorecard's scale is written as a comment to fill in.
    assert (scores.pd_scale, "like points" in out) == (None, True)
    project.config.write_text(project.config.read_text().replace("# pd_scale", "pd_scale"))
    assert load_config(project.config).models["m"].reading("scores").pd_scale == Scale(600, 50, 20)


def test_init_overwrites_nothing_and_odd_names_stay_text(project):
    path = project.write("s", [score(n, pd=n / 100) | {'"] [x': n % 3} for n in range(60)])
    assert list(propose(project, path)[1].fields.values()) == ['"] [x']
    before = project.config.read_text()
    assert project.attempt("init", "--model", "m", path).status == 2
    project.run("init", "--model", "second one", path)
    assert project.config.read_text().startswith(before)
    assert list(load_config(project.config).models) == ["m", "second one"]


def test_check_reports_every_failure_and_stores_nothing(project, receiver, kafka):
    project.configure(kafka, horizon="1d", reference="absent.csv", scores_topic="absent-a", labels_topic="absent-b")
    project.run("subscriptions", "add", receiver.url)
    receiver.status = 500
    outcome = project.attempt("check", "--send")
    failures = [line for line in outcome.out.splitlines() if line.startswith("FAILED")]
    for failure, cause in zip(
        failures, ("absent.csv", "'absent-a' does not", "'absent-b' does not", "500"), strict=True
    ):
        assert cause in failure
    assert (outcome.status, project.rows("TABLE models")) == (1, [])
    assert ("can be reached" in project.attempt("check").out, len(receiver.requests)) == (True, 1)


def test_check_names_a_database_that_cannot_be_used(project):
    project.url = f"postgresql:///risk?host={project.folder}"
    outcome = project.configure(horizon="1d").attempt("check")
    assert (outcome.status, "FAILED   database" in outcome.out) == (1, True)


@pytest.mark.parametrize("outcomes", [("1", "0"), ("Charged Off", "Fully Paid")])
def test_a_field_that_gives_away_the_outcome_is_left_out_and_named(project, outcomes):
    rows = [
        f"{n},2020-0{1 + n % 3},0.{101 + n % 97},{'NY'[n % 20 == 0]},{'abc'[n % 7 % 3]},{outcomes[n % 10 > 0]}\n"
        for n in range(1500)
    ]
    (loans := project.folder / "loans.csv").write_text("id,scored_at,pd,handed_over,shop,default\n" + "".join(rows))
    out, settings = propose(project, loans)
    assert (settings.segments, settings.features, "at scoring: handed_over" in " ".join(out.split())) == (
        ("shop",),
        ("shop",),
        True,
    )
