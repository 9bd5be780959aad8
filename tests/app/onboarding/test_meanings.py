"""What columns mean: units, horizons, codes for no score, agencies' grades, shared ids, currencies and groups."""

import numpy as np
import pandas as pd
import pytest

from coverwatch.config.loader import load_config
from coverwatch.onboarding.grade_order import in_order
from coverwatch.services.database import open_database
from coverwatch_monitor.checks.headers import LIFETIME, months_of, unit_of
from coverwatch_monitor.data.values.groups import is_non_answer
from coverwatch_monitor.settings.events import Label, Score
from coverwatch_streaming.daemon.feed_monitor import watch_input
from coverwatch_streaming.files.source import examine
from tests.support.project import Project
from tests.support.row_decoding import file_events


def book(loans=1500, seed=0, level=-2.5):
    """Loans whose PDs are right, over half a year."""
    random = np.random.default_rng(seed)
    at = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.sort(random.integers(0, 180, loans)), unit="D")
    chance = (1 / (1 + np.exp(-random.normal(level, 1, loans)))).round(4).clip(1e-4)
    bad = (random.random(loans) < chance).astype(int)
    return pd.DataFrame({"id": [f"L{seed}{n:05}" for n in range(loans)], "scored_at": at, "pd": chance, "default": bad})


BOOK = book()
PDS, ROW = BOOK.pd, np.arange(len(BOOK))
LOG_ODDS = np.log(PDS / (1 - PDS))
POINTS = (600 - 20 * (LOG_ODDS + np.log(50)) / np.log(2)).round()


def saved(project, frame, name="loans.csv", **writing):
    frame.to_csv(project.folder / name, index=False, **writing)
    return project.folder / name


def proposed(project, *arguments):
    """Run `init`, and return its outcome with the text on one line, and the model that it wrote, if any."""
    outcome = project.attempt("init", "--model", "m", *arguments)
    has_model = project.config.exists() and "[models.m]" in project.config.read_text()
    assert has_model == (outcome.status == 0), outcome
    return " ".join((outcome.out + outcome.err).split()), load_config(project.config).models["m"] if has_model else None


def stored(path, model, feed="scores"):
    """The scores or labels that `replay` would store."""
    found = file_events(examine(path, model, feed), list(model.attributes))
    return [event for event in found if isinstance(event, Score | Label)]


@pytest.fixture
def folder(tmp_path):
    """A project without a database."""
    return Project(tmp_path, None)


@pytest.mark.parametrize(
    ("name", "unit", "months"),
    [
        ("PD (%)", "percent", None),
        ("PD 12M in Prozent", "percent", 12),
        ("pd_1y_bps", "basis_points", 12),
        ("PD (basis points)", "basis_points", None),
        ("rawLogit", "log_odds", None),
        ("pd_percentile", None, None),
        ("LifetimePD", None, LIFETIME),
        ("pd_lt", None, LIFETIME),
        ("pd24", None, 24),
        ("3yr_pd", None, 36),
        ("pd_2019_model", None, None),
    ],
)
def test_a_header_gives_the_unit_and_the_horizon(name, unit, months):
    assert (unit_of(name), months_of(name)) == (unit, months)


@pytest.mark.parametrize(
    "columns",
    [
        {"PD (bp)": (PDS * 1e4).round()},
        {"pd": (PDS * 1e4).round()},
        {"PD in %": (PDS * 100).round(2)},
        {"pd_pct": PDS},
        {"score": LOG_ODDS},
        {"log_odds_good": -LOG_ODDS},
        {"pd_lifetime": 1 - (1 - PDS) ** 4, "pd_12m": PDS},
        {"pd_lifetime": 1 - (1 - PDS) ** 4, "logit": LOG_ODDS},
        {"Lifetime PD": 1 - (1 - PDS) ** 4, "pd_36m": 1 - (1 - PDS) ** 3, "prob_default": PDS},
    ],
    ids=lambda columns: "+".join(columns),
)
def test_pds_are_read_in_their_unit_and_for_the_horizon(folder, columns):
    path = saved(folder, BOOK.drop(columns="pd").assign(**columns))
    _, model = proposed(folder, "--loans", path, "--horizon", "12mo")
    assert [score.pd for score in stored(path, model)] == pytest.approx(list(PDS), abs=1e-9)


def test_the_outcomes_tell_small_percentages_from_fractions(folder):
    safe = book(6000, level=-6.2)
    safe = safe[safe.pd < 0.01]
    path = saved(folder, safe.assign(pd=(100 * safe.pd).round(2)))
    assert proposed(folder, "--loans", path)[1].reading("scores").pd_scale == "percent"


def test_a_header_that_the_settings_ignore_is_named_by_check_replay_and_the_daemon(project):
    path = saved(project, BOOK[["id", "scored_at"]].assign(**{"PD (%)": PDS / 2}))
    project.configure(horizon="12mo", period="month", fields={"pd": "PD (%)"})
    said = project.run("check", "--scores", path), project.attempt("replay", "--scores", path).err
    assert all("'PD (%)' says percent" in " ".join(text.split()) for text in said)
    with open_database(load_config(project.config)) as database:
        watch_input(database, "m")
    assert [alert["signal"] for alert in project.alerts()] == ["wrong_scale"]


def test_a_lifetime_pd_alone_stops_init_until_the_user_names_it(folder):
    path = saved(folder, BOOK.rename(columns={"pd": "lifetime_pd"}))
    out, model = proposed(folder, "--loans", path, "--horizon", "12mo")
    assert (model, "is a PD for a loan's whole life" in out) == (None, True)
    assert proposed(folder, "--loans", path, "--horizon", "12mo", "--field", "pd=lifetime_pd")[1]


@pytest.mark.parametrize(
    ("name", "values", "code"),
    [
        ("score", POINTS, 9999),
        ("score", POINTS, 0),
        ("pd", PDS, -1),
        ("pd", PDS, 0),
        ("pd_pct", (100 * PDS).round(2), "No score"),
        ("rating", pd.qcut(PDS, 5, ["AA", "A", "BBB", "BB", "B"]).astype(str), "NR"),
        ("risk_grade", pd.qcut(PDS, 8, labels=False) + 1, 99),
    ],
    ids=lambda given: "" if isinstance(given, pd.Series) else str(given),
)
def test_a_value_that_means_no_score_gets_no_pd(folder, name, values, code):
    path = saved(folder, BOOK.drop(columns="pd").assign(**{name: values.astype(object).where(ROW % 10 > 0, code)}))
    out, model = proposed(folder, "--loans", path, "--horizon", "12mo")
    assert (model.reading("scores").no_score_values, "set aside" in out) == ((code,), False)
    assert [score.loan_id for score in stored(path, model)] == list(BOOK.id[ROW % 10 > 0])


def test_a_pd_of_zero_is_a_pd_if_such_loans_do_not_default(folder):
    path = saved(folder, BOOK.assign(pd=PDS.where(PDS > 0.015, 0)))
    assert proposed(folder, "--loans", path)[1].reading("scores").no_score_values == ()


def test_applicants_without_a_score_are_counted_and_their_share_is_watched(project):
    lacks = (ROW % 25 == 0) | ((BOOK.scored_at >= "2021-06-01") & (ROW % 3 == 0))
    path = saved(project, BOOK.assign(pd=POINTS.where(~lacks, 9999)))
    scale = {"pd_scale": {"points": 600, "odds": 50, "points_to_double": 20}}
    project.configure(horizon="12mo", period="month", input=scale)
    assert "list it in input.no_score_values" in " ".join(project.run("check", "--loans", path).split())

    project.configure(horizon="12mo", period="month", input=scale | {"no_score_values": [9999]})
    assert "got no score, against 4." in " ".join(project.run("check", "--loans", path).split())
    project.run("replay", "--loans", path)
    again = project.attempt("replay", "--loans", path)
    assert f"0 rejected, {lacks.sum()} without a score" in again.out
    assert ("got no score" in again.err, "; 0 labelled ids have no score" in " ".join(again.out.split())) == (
        True,
        True,
    )
    shares = [row["share"] for row in project.rows("SELECT share FROM unscored ORDER BY month_start")]
    assert shares == pytest.approx(list(lacks.groupby(BOOK.scored_at.dt.month).mean()))
    assert (project.value("SELECT count(*) FROM loans"), project.rows("TABLE rejected_events")) == ((~lacks).sum(), [])
    with open_database(load_config(project.config)) as database:
        watch_input(database, "m")
    assert "no_score" in [alert["signal"] for alert in project.alerts()]
    project.run("erase", BOOK.id[0])
    assert project.value("SELECT sum(unscored)::int FROM unscored") == lacks.sum() - 1


@pytest.mark.parametrize(
    "scale",
    [
        "AAA,AA (high),AA,AA (low),A (high),BBB (low),BB (high),B,CCC (high),D",
        "AAA,AAH,AAL,AH,A,AL,BBBH,BBB(L),BBH,BL",
        "Aaa,Aa1,Aa3,A2,Baa1,(P)Baa3,Ba1 (sf),B3,Caa1,Ca",
        "AA+ (sf),AA/Stable,AA\u2212,A+u,A *-,BBB+,BBB\u2013,BB,CCC+,SD",
        "twAAA,twAA+,twA,twBBB-,twBB",
        "CRISIL AAA,CRISIL AA-,CRISIL A+,CRISIL BBB,CRISIL B",
        "aaa,aa plus,aa minus,bbb,b",
    ],
)
def test_agencies_grades_are_put_in_order(scale):
    assert in_order(sorted(scale.split(","))) == (scale.split(","), [])


def two_lenders(column):
    """Two books whose account numbers overlap."""
    first, second = book(600, 1).assign(id=range(1000, 1600)), book(600, 2).assign(id=range(1200, 1800))
    return pd.concat([first.assign(**{column: "north"}), second.assign(**{column: "south"})]).sort_values("scored_at")


@pytest.mark.parametrize("column", ["Legal Entity", "branch_code"])
def test_ids_that_two_lenders_share_are_paired_so_that_each_label_meets_its_own_score(folder, column):
    loans = two_lenders(column)
    scores, labels = (
        saved(folder, loans.drop(columns="default")),
        saved(folder, loans[[column, "id", "default"]], "l.csv"),
    )
    _, model = proposed(folder, "--scores", scores, "--labels", labels)
    bad = {label.loan_id for label in stored(labels, model, "labels") if label.is_default}
    assert [score.loan_id in bad for score in stored(scores, model)] == list(loans.default == 1)
    assert not model.is_repeated


def test_accounts_that_two_lenders_share_are_paired_too(folder):
    months = [two_lenders("bank").assign(scored_at=f"2021-0{month}-01") for month in range(1, 5)]
    _, model = proposed(folder, "--scores", saved(folder, pd.concat(months).drop(columns="default")))
    assert (model.is_repeated, model.reading("scores").fields["id"]) == (True, ("bank", "id"))


def test_labels_that_cannot_tell_two_lenders_apart_stop_init(folder):
    loans = two_lenders("bank")
    scores, labels = saved(folder, loans.drop(columns="default")), saved(folder, loans[["id", "default"]], "l.csv")
    out, model = proposed(folder, "--scores", scores, "--labels", labels)
    assert (model, "only bank tells them apart" in out) == (None, True)


def test_shared_ids_stop_a_file_and_raise_an_alert_if_they_come_apart(project):
    loans = two_lenders("bank")
    project.configure(horizon="12mo", period="month", segments=["bank"])
    loans.to_parquet(path := project.folder / "both.parquet")
    refused = project.attempt("replay", "--loans", path)
    assert (refused.status, 'fields.id = ["bank", "id"]' in " ".join(refused.err.split())) == (1, True)
    for bank, own in loans.groupby("bank"):
        warned = project.attempt("replay", "--loans", saved(project, own, f"{bank}.csv")).err
    assert "only 'bank' tells them apart" in " ".join(warned.split())
    with open_database(load_config(project.config)) as database:
        watch_input(database, "m")
    assert "repeated_ids" in [alert["signal"] for alert in project.alerts()]


WORTH = 1000.0 + ROW
IN_YEN = ROW % 10 == 0
MIXED = BOOK.assign(exposure=np.where(IN_YEN, 160 * WORTH, WORTH), ccy=np.where(IN_YEN, "jpy", "EUR"))
TOTALS = "SELECT sum(exposure) AS total, sum(defaulted_exposure) AS lost FROM exposures WHERE segment = 'all'"


def test_amounts_are_converted_by_the_users_rates_and_one_without_a_rate_is_added_to_nothing(project):
    project.configure(horizon="12mo", period="month", exposure="exposure", currency="ccy", exchange_rates={"EUR": 1})
    path = saved(project, MIXED.assign(loss=MIXED.exposure.where(MIXED.default == 1)))
    assert "has no rate for JPY" in " ".join(
        project.attempt("replay", "--loans", path, "--as-of", "2022-09-01").err.split()
    )
    assert project.rows(TOTALS)[0]["total"] == pytest.approx(WORTH[~IN_YEN].sum())

    rates = {"EUR": 1, "JPY": 1 / 160}
    project.configure(horizon="12mo", period="month", exposure="exposure", currency="ccy", exchange_rates=rates)
    project.run("replay", "--as-of", "2022-09-01")
    lost = WORTH[BOOK.default == 1].sum()
    assert project.rows(TOTALS) == [{"total": pytest.approx(WORTH.sum()), "lost": pytest.approx(lost)}]
    assert project.value("SELECT sum(loss) FROM losses") == pytest.approx(lost)


@pytest.mark.parametrize(
    ("frame", "is_named"),
    [
        (MIXED, True),
        (MIXED.assign(exposure=np.where(IN_YEN, "USD 1,250", "\u20ac900")).drop(columns="ccy"), True),
        (MIXED.assign(ccy="EUR"), False),
    ],
)
def test_amounts_in_several_currencies_are_named(folder, frame, is_named):
    folder.configure(horizon="12mo", exposure="exposure")
    notes = examine(saved(folder, frame), load_config(folder.config).models["m"], "scores").notes
    assert any("several currencies" in note for note in notes) == is_named


def test_init_adds_no_currencies_together_and_names_the_flag_for_their_rates(folder):
    out, model = proposed(folder, "--loans", saved(folder, MIXED))
    assert (model.exposure, "--set exchange_rates=VALUE" in out) == (None, True)


def test_init_takes_an_amount_that_is_in_one_currency_already(folder):
    _, model = proposed(folder, "--loans", saved(folder, MIXED.assign(exposure_eur=WORTH)))
    assert (model.exposure, model.currency) == ("exposure_eur", None)


def test_at_a_terminal_init_asks_what_the_data_do_not_settle(folder, monkeypatch):
    dates = BOOK.scored_at.map(lambda at: f"{1 + at.day % 12:02}/{at.month:02}/2021")
    path = saved(folder, MIXED.assign(scored_at=dates))
    out, model = proposed(folder, "--loans", path)
    assert (model, "date_order=VALUE" in out, "--horizon SPAN" in out) == (None, True, True)

    answers = {"horizon": "6mo", "date_order": "day_first", "exchange_rates": "{ EUR = 1, JPY = 0.00625 }"}
    monkeypatch.setattr("coverwatch.cli.init._is_at_a_terminal", lambda: True)
    monkeypatch.setattr("builtins.input", lambda prompt: answers[prompt.split()[0]])
    _, model = proposed(folder, "--loans", path)
    assert (model.horizon, model.reading("scores").date_order, model.rates["JPY"]) == ("6mo", "day_first", 0.00625)


@pytest.mark.parametrize("flag", ["input.pd_scale=permille", "exchange_rates={EUR=-1}", "alpah=0.2", "nonsense"])
def test_init_writes_no_setting_that_it_would_reject(folder, flag):
    out, model = proposed(folder, "--loans", saved(folder, BOOK), "--set", flag)
    assert (model, any(word in out for word in (flag.partition("=")[0].split(".")[-1], "KEY=VALUE"))) == (None, True)


def test_a_field_that_only_the_reference_has_is_mapped_for_it_alone(folder):
    reference = book(600, 3).assign(scored_at="2019-03-01")
    reference["default_date"] = np.where(reference.default, "2019-08-01", "")
    files = {"scores": BOOK.drop(columns="default"), "labels": BOOK[["id", "default"]], "reference": reference}
    out, model = proposed(folder, *(saved(folder, frame, f"{feed}.csv") for feed, frame in files.items()))
    assert ["defaulted_at" in model.reading(feed).fields for feed in ("labels", "reference")] == [False, True]
    assert "overlaps" not in out


@pytest.mark.parametrize("without", [[], ["id"], ["scored_at"]])
def test_a_reference_that_holds_monitored_loans_is_pointed_out(folder, without):
    reference = saved(folder, BOOK[:700].drop(columns=without), "reference.csv")
    out, _ = proposed(folder, "--loans", saved(folder, BOOK), "--reference", reference)
    assert "The reference overlaps the monitored loans: 70" in out


def test_replay_points_out_an_overlapping_reference_too(project):
    saved(project, BOOK[:700], "reference.csv")
    project.configure(horizon="12mo", period="month", reference="reference.csv")
    assert "700 of 1,500 sampled" in " ".join(project.attempt("replay", "--loans", saved(project, BOOK)).err.split())


@pytest.mark.parametrize(
    "word", ["Not provided", "Prefer not to say", "UNKNOWN", "XNA", "Declined to answer", "Sex Not Available", "N/A"]
)
def test_non_answers_are_known(word):
    assert is_non_answer(word)


@pytest.mark.parametrize("word", ["Not Hispanic or Latino", "None", "Unmarried", "Other", "Non-binary", "Not married"])
def test_a_group_is_not_taken_for_a_non_answer(word):
    assert not is_non_answer(word)


def test_numbers_are_compared_in_bands_and_never_with_a_non_answer(project):
    random, loans = np.random.default_rng(1), book(6000).drop(columns="default")
    age, born = random.integers(20, 80, len(loans)), random.integers(1940, 2000, len(loans))
    sex = random.choice(["F", "M", "Prefer not to say"], len(loans), p=[0.45, 0.45, 0.1])
    rate = np.where(sex == "Prefer not to say", 0.97, 0.62) * np.where(age >= 62, 0.5, 1)
    accepted = random.random(len(loans)) < rate
    path = saved(project, loans.assign(age=np.where(age == 30, 9999, age), born=born, sex=sex, accepted=accepted))
    settings = {"horizon": "12mo", "period": "month", "protected": ["age", "born", "sex"]}
    project.configure(**settings)
    assert "'born' has 60 different numbers" in " ".join(project.run("check", "--scores", path).split())

    project.configure(**settings, bands={"born": [1960, 1980]}).run("replay", "--scores", path, "--as-of", "2021-07-01")
    assert [alert["segment"] for alert in project.alerts() if alert["signal"] == "fairness"] == ["age=62 and over"]
    rows = project.rows("SELECT * FROM fairness WHERE (measure, period_start) = ('approval', '2021-06-01')")
    groups = {row["protected_group"]: row for row in rows}
    assert {"born=under 1960", "born=1960 to under 1980", "born=1980 and over", "age=(missing)"} < groups.keys()
    assert groups["sex=F"]["compared_with"] in ("sex=F", "sex=M")
    assert groups["age=62 and over"]["rate"] == pytest.approx(
        accepted[(age >= 62) & (loans.scored_at >= "2021-04")].mean()
    )


UNITS = [
    *(("pd", PDS), ("PD (%)", 100 * PDS), ("pd", 100 * PDS), ("probability", (100 * PDS).map("{:.2f}%".format))),
    *(("pd_bps", 1e4 * PDS), ("prob_default", 1e4 * PDS), ("logit", LOG_ODDS), ("p_good_prob", 1 - PDS)),
]
OUTCOMES = [
    *(("default", 1, 0), ("bad_flag", "Y", "N"), ("loan_status", "Charged Off", "Fully Paid"), ("repaid", 0, 1)),
    *(("outcome", "bad", "good"), ("target", "true", "false")),
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d"]


@pytest.mark.parametrize("seed", range(24))
def test_a_book_in_any_units_words_and_layout_gives_the_same_events_or_a_clear_refusal(folder, seed):
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    (name, values), (outcome, bad, good) = UNITS[seed % len(UNITS)], one_of(OUTCOMES)
    lacks = random.random(len(BOOK)) < one_of([0, 0.05])
    values = values if values.dtype == object or pd.api.types.is_string_dtype(values) else values.round(10)
    keys = {one_of(["id", "Loan Number", "application_id"]): BOOK.id}
    if random.random() < 0.3:
        keys = {"bank": ROW % 2, "account_no": 10_000 + ROW // 2}
    scores = {name: values.astype(object).where(~lacks, one_of([-999, 99999, "NR"]))}
    scores[one_of(["scored_at", "Decision Date"])] = BOOK.scored_at.dt.strftime(one_of(DATES))
    scores |= {"pd_lifetime": 1 - (1 - PDS) ** 3} if random.random() < 0.3 else {}
    labels, separator = {outcome: np.where(BOOK.default, bad, good)}, one_of([",", ";", "\t"])

    def written(columns, file):
        frame = pd.DataFrame(keys | columns)
        return saved(folder, frame[list(random.permutation(frame.columns))], file, sep=separator)

    apart = random.random() < 0.5
    files = (written(scores, "s.csv"), written(labels, "l.csv")) if apart else (written(scores | labels, "b.csv"),) * 2
    out, model = proposed(folder, "--scores", files[0], "--labels", files[1], "--horizon", "12mo")
    if model is None:
        assert "--set " in out.partition("do not settle")[2] or "--field " in out.partition("do not settle")[2], out
        return
    defaulted = {label.loan_id for label in stored(files[1], model, "labels") if label.is_default}
    found, wanted = stored(files[0], model), BOOK[~lacks]
    assert [score.pd for score in found] == pytest.approx(list(wanted.pd), abs=1e-8)
    assert [pd.Timestamp(score.scored_at, unit="us") for score in found] == list(wanted.scored_at)
    assert [score.loan_id in defaulted for score in found] == list(wanted.default == 1)


def test_a_model_that_ranks_a_little_worse_than_chance_is_still_set_up(folder):
    loans = book(20_000)
    failed = np.random.default_rng(1).random(len(loans)) < np.where(loans.pd < loans.pd.median(), 0.12, 0.085)
    out, model = proposed(folder, "--loans", saved(folder, loans.assign(default=failed.astype(int))))
    assert (model is not None, "under one half" in out, "look inverted" in out) == (True, True, False)
