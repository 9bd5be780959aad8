"""What `init` guesses on untidy books, and what it says after trying its guesses. It needs no database."""

import numpy as np
import pandas as pd
import pytest

from coverwatch.config.loader import load_config
from coverwatch.onboarding.outcome_words import meaning_of
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue
from tests.support.project import Project

WRONG = "These settings cannot be right"
LOANS = 600
RANDOM = np.random.default_rng(0)
PD = RANDOM.beta(1, 5, LOANS).clip(0.002).round(4)
BAD = RANDOM.random(LOANS) < PD
SOME = RANDOM.random(LOANS) < 0.5
RANK = pd.qcut(PD, 11, labels=False) + 1
ROW = np.arange(LOANS)


def book(*without, **columns):
    months = np.repeat(pd.period_range("2020-01", periods=6, freq="M").astype(str), LOANS // 6)
    frame = pd.DataFrame({"id": [f"L{n:04}" for n in ROW], "scored_at": months, "pd": PD, "default": BAD.astype(int)})
    return frame.drop(columns=list(without)).assign(**columns)


@pytest.fixture
def init(tmp_path):
    project = Project(tmp_path, None)

    def run(*frames, options=(), **writing):
        paths = [tmp_path / f"{number}.csv" for number in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            frame.to_csv(path, index=False, **writing)
        outcome = project.attempt("init", "--model", "m", *options, *paths)
        model = load_config(project.config).models["m"] if outcome.status == 0 else None
        return " ".join((outcome.out + outcome.err).split()), model

    return run


def reads_the_book(out):
    """Return whether the trial found the book's own defaults, mean PD and ranking."""
    auc = (PD[BAD][:, None] > PD[~BAD]).mean()
    figures = f"{BAD.sum()} defaulted ({BAD.mean():.1%}). Mean PD {PD.mean():.1%}, AUC {auc:.2f}."
    return figures in out and WRONG not in out


@pytest.mark.parametrize("cell", ["#DIV/0!", "error", "-1", "999", "7.5"])
def test_a_bad_cell_does_not_hide_the_pd_or_change_its_scale(init, cell):
    out, model = init(book(pd=[cell, *PD[1:]]))
    assert (model.reading("scores").pd_scale, "1 of 600 rows tried as scores would be set aside" in out) == (None, True)


@pytest.mark.parametrize(
    ("frame", "scale", "inverted"),
    [
        (book(), None, False),
        (book(pd=(100 * PD).round(2)), "percent", False),
        (book("pd", "default", proba=(1 - PD).round(4), repaid=1 - BAD), "repayment", True),
        (book("pd", "default", proba=PD, repaid=1 - BAD), None, True),
        (book("pd", "default", prediction=(100 - 100 * PD).round(2), target=1 - BAD), "repayment_percent", True),
        (book("pd", prob_good=(1 - PD).round(4)), "repayment", False),
        (book("default", y=1 - BAD), None, True),
        (book("default", outcome=1 + BAD), None, False),
        (book("default", RiskPerformance=np.where(BAD, "Bad", "Good")), None, False),
        (
            book("default", LoanStatus=np.where(BAD, "Chargedoff", "Completed")),
            None,
            False,
        ),
    ],
)
def test_pds_and_labels_are_read_the_right_way_round(init, frame, scale, inverted):
    out, model = init(frame)
    assert (model.reading("scores").pd_scale, model.reading("labels").inverted_labels) == (scale, inverted)
    assert reads_the_book(out), out


def test_where_half_default_only_the_outcomes_show_that_the_probability_is_of_repayment(init):
    chance = np.random.default_rng(1).beta(0.5, 0.5, LOANS).clip(0.01, 0.99).round(3)
    repaid = np.random.default_rng(2).random(LOANS) < chance
    out, model = init(book("pd", "default", proba=chance, repaid=repaid.astype(int)))
    assert (model.input.pd_scale, model.input.inverted_labels, WRONG in out) == ("repayment", True, False)


@pytest.mark.parametrize(("name", "ranks"), [("risk_score", RANK), ("ProsperScore", 12.0 - RANK), ("decile", RANK - 1)])
def test_a_rank_is_no_percentage(init, name, ranks):
    _, model = init(book("pd", **{name: ranks}))
    pds = model.input.pd_scale.grades
    assert (len(pds), max(pds, key=pds.get)) == (11, f"{ranks[PD.argmax()]:g}")


def test_a_count_or_a_regions_rating_is_not_taken_for_the_score(init):
    counts = {"num_accts_ever_120_pd": ROW % 7 // 4 * (ROW % 3), "region_rating": ROW % 3 + 1}
    _, model = init(book("pd", **counts, sub_grade=[f"G{rank}" for rank in RANK]))
    assert model.fields["pd"] == "sub_grade"


@pytest.mark.parametrize(
    ("meaning", "statuses"),
    [
        (
            LabelValue.GOOD,
            "Completed|Fully Paid|P I F|Repaid|Matured|Non-default|Does not meet policy. Status:Fully Paid",
        ),
        (LabelValue.DEFAULT, "Chargedoff|CHGOFF|Written off|Non-performing|Unpaid|Closed - charged off|Foreclosure"),
        (LabelValue.OPEN, "Current|Late (31-120 days)|FinalPaymentInProgress|Partially paid|Good standing"),
        (LabelValue.EXCLUDED, "Cancelled|Sold|Indeterminate|Fraud"),
    ],
)
def test_usual_statuses_are_understood(meaning, statuses):
    assert {status: meaning_of(status) for status in statuses.split("|")} == dict.fromkeys(statuses.split("|"), meaning)


@pytest.mark.parametrize(
    "values",
    [
        np.where(BAD & SOME, "Y", "N"),
        np.where(BAD, ROW + 0.5, 0),
        np.where(BAD, np.where(SOME, "agency", "court"), ""),
        np.where(BAD, "", ROW),
        np.where(BAD, 500, 650) + ROW % 90,
    ],
    ids=["flag", "amount", "filled for defaults", "filled for the others", "later score"],
)
def test_a_field_that_gives_the_outcome_away_is_named_and_a_strong_predictor_is_kept(init, values):
    out, model = init(book(extra=values, risky=PD > 0.4, shop=["north", "south"] * (LOANS // 2)))
    assert (model.features, "extra" in model.segments) == (("risky", "shop"), False)
    assert "gives the outcome away, and so cannot be known at scoring: extra." in out


@pytest.mark.parametrize(
    ("frame", "problem"),
    [
        (book(default=0), "There are no defaults among the 600 loans"),
        (book("default", status=np.where(BAD, "Charged Off", "Current")), "There are no good loans"),
        (book(pd=(0.4 - PD / 3).round(4)), "under one half: those with the lower PDs defaulted more"),
        (book(pd=np.where(BAD, 0.5 + PD / 2, PD / 2).round(4)), "the score gives the outcome away"),
        (book(pd=(PD / 100).round(6)), "Check the PD's units"),
        (book("scored_at"), "seems to have no date of scoring"),
    ],
)
def test_a_result_that_cannot_be_right_is_written_only_if_forced(init, tmp_path, frame, problem):
    out, model = init(frame, options=["--loans"])
    assert (problem in out.partition(WRONG)[2], model, (tmp_path / "coverwatch.toml").exists()) == (True, None, False)
    init(frame, options=["--force", "--loans"])
    written = (tmp_path / "coverwatch.toml").read_text().replace("\n#", "")
    assert problem in written.partition("WRONG")[2]


def test_labels_of_other_loans_cannot_be_right(init):
    out, _ = init(book("default"), book("pd", "scored_at", id=[f"X{n}" for n in ROW]))
    assert "X" in out.partition(WRONG)[2]


def test_the_user_settles_a_guess_and_the_horizon(init):
    assert "name their column with --field pd=COLUMN" in init(book("pd", risk=PD))[0]
    assert "there is no column 'rsik'" in init(book("pd", risk=PD), options=["--field", "pd=rsik"])[0]
    out, model = init(book("pd", risk=PD), options=["--field", "pd=Risk", "--horizon", "12mo"])
    assert (model.fields, model.horizon, reads_the_book(out)) == ({"pd": "risk"}, "12mo", True)


def test_codes_and_special_values_are_proposed_and_quantities_are_left_alone(init):
    _, model = init(
        book(
            industry=1100 + ROW % 23 * 37,
            msa=10420 + ROW % 9 * 3001,
            since_arrears=np.select([ROW % 11 == 0, ROW % 13 == 0], [-9999, -8888], ROW % 80),
            derogatories=np.select([ROW % 10 == 0, ROW % 10 == 1, ROW % 10 == 2], [-9, -8, -7], ROW % 7),
            days_employed=np.where(ROW % 6 == 0, 365243, -ROW * 17),
            searches=np.where(ROW % 12 == 0, ROW % 5 + 1, 0),
            ratio=np.where(ROW % 12 == 0, np.inf, ROW / 7),
            change=ROW % 7 - 3,
            income=20_000 + ROW % 50 * 1000,
        )
    )
    assert model.categorical == ("industry", "msa")
    assert model.special_values == {
        "since_arrears": (-9999, -8888),
        "derogatories": (-9, -8, -7),
        "days_employed": (365243,),
        "searches": (0,),
    }


@pytest.mark.parametrize("writing", [{"sep": "|"}, {"sep": ";", "decimal": ","}])
def test_the_columns_of_a_file_without_a_header_are_named_by_their_values(init, writing):
    frame = book(amount=1000 + ROW * 37 % 900)[["amount", "pd", "id", "scored_at", "default"]]
    out, model = init(frame, header=False, **writing)
    assert model.reading("scores").columns == ("column_1", "pd", "id", "date", "default")
    assert ("has no header" in out, reads_the_book(out)) == (True, True)


def test_a_numbered_column_can_be_named(init):
    out, model = init(
        book()[["id", "default", "scored_at", "pd"]], options=["--field", "default=column_2"], header=False
    )
    assert (model.reading("labels").columns, reads_the_book(out)) == (("id", "default", "date", "pd"), True)


@pytest.mark.parametrize(
    ("name", "step", "last", "limits"),
    [
        ("Current Loan Delinquency Status", 1, "RA", (None, 3)),
        ("months_in_arrears", 1, 5, (None, 3)),
        ("arrears", 30, 150, (90, None)),
    ],
)
def test_a_tapes_delinquency_is_read_in_its_own_unit(init, name, step, last, limits):
    behind = [0, step, 2 * step, 3 * step, last]
    rows = [
        (loan, str(pd.Period(start, "M") + 1 + age), behind[age] if bad else 0)
        for loan, start, bad in book()[["id", "scored_at", "default"]].to_numpy()
        for age in range(5)
    ]
    tape = pd.DataFrame(rows, columns=["id", "month", name])
    out, model = init(book("default"), tape, options=["--horizon", "5mo"])
    labels = model.reading("labels")
    assert (labels.default_days_past_due, labels.default_months_past_due) == limits
    assert (reads_the_book(out), "warning" in out) == (True, False), out


@pytest.mark.parametrize("dates", [{}, {"defaulted_at": np.where(BAD, "2020-12-01", "")}])
def test_statuses_without_dates_get_a_line_to_check(init, tmp_path, dates):
    out, _ = init(book("default", status=np.where(BAD, "Charged Off", "Fully Paid"), **dates))
    drafted = (tmp_path / "coverwatch.toml").read_text()
    assert ("# CHECK: The statuses have no date" in drafted) == ("The statuses have no date" in out) == (not dates)


def test_a_total_is_no_grade_and_an_unknown_status_is_named(init):
    frame = book("pd", "default", rank=RANK, status=np.select([BAD, ROW % 50 == 0], ["Defaulted", "Frozen"], "Repaid"))
    out, model = init(pd.concat([frame, pd.DataFrame({"id": ["Total"], "rank": [RANK.sum()]})]))
    assert (len(model.input.pd_scale.grades), "give no outcome: 'Frozen'" in out) == (11, True)
