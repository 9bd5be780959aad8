"""Values that are spelled in two ways, codes, and the warnings on them."""

import msgspec
import numpy as np
import pytest

from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.checks.sampler import Sampler
from coverwatch_monitor.checks.values import value_mistakes
from coverwatch_monitor.data.values.codes import Coding, coded_column, propose_coding, special_values
from coverwatch_monitor.data.values.spellings import narrowed
from coverwatch_monitor.settings.events import Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import BinTable, cut_bins
from coverwatch_monitor.stats.conformal import tied
from coverwatch_monitor.stats.divergence import divergences
from tests.support.books import make_loans

SCALE = [0.0003, 0.012, 0.035, 0.11, 0.27]
SPREAD = list(range(1, 201))


def model(**more):
    return msgspec.convert({"horizon": "1d", "features": ["x"], **more}, ModelSettings)


def loans(values):
    return make_loans([0.1] * len(values), x=values)


def psi(reference, current, **more):
    settings, before, table = model(**more), loans(reference), BinTable.for_variables(1)
    special = list(special_values(settings, "x").values())
    table.add({0: [cut_bins(coded_column(settings, before, "x"), before.texts, special)]})
    column = coded_column(settings, loans(current), "x")
    counts = table.count(column[:, None], np.arange(len(column)), np.zeros(len(column), np.int64))
    return divergences(counts, table.reference, table.spans(1)).psi.item()


def widened(values):
    return np.float32(values).astype(float).tolist()


def test_a_widened_float_is_its_shortest_decimal_and_any_other_is_kept():
    doubles = np.random.default_rng(0).lognormal(-3, 3, 2000)
    singles = doubles.astype(np.float32)
    assert narrowed(singles.astype(float)).tolist() == [float(str(single)) for single in singles]
    assert narrowed(doubles).tolist() == doubles.tolist()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (SCALE, widened(SCALE)),
        (SCALE, [1 - repaid for repaid in widened([1 - pd for pd in SCALE])]),
        ([1 / 3, 1 / 7, 2 / 3], widened([1 / 3, 1 / 7, 2 / 3])),
        (["true", "false", "false"], [1, 0, 0]),
        ([*SPREAD, None, None], [*SPREAD, ".", ".B"]),
    ],
)
def test_two_spellings_give_no_psi(one, other):
    assert [psi(one * 50, other * 50), psi(other * 50, one * 50), psi((one + other) * 25, one * 50)] == [0, 0, 0]


def test_a_small_real_change_still_shows():
    assert psi(SCALE * 50, [pd * 1.01 for pd in SCALE] * 50) > 1
    assert psi([19.99, 24.99] * 50, [20.0, 25.0] * 50) > 1


def test_scores_tie_with_their_other_spellings_only():
    common = np.array([0.035, 0.965])
    scores = np.array([*widened([0.035]), 1 - widened([0.035])[0], 0.03501, 0.5])
    assert tied(scores, common).tolist() == [0.035, 0.965, 0.03501, 0.5]


@pytest.mark.parametrize(
    ("reference", "current", "setting"),
    [
        ([*range(10, 90, 2)] * 10 + [*range(11, 90, 2)] * 5, [*range(11, 90, 2)] * 10 + [*range(10, 90, 2)] * 5, None),
        (SPREAD * 3 + [-9999] * 40 + [-8888] * 2, SPREAD * 3 + [-9999] * 2 + [-8888] * 40, [-9999, -8888]),
        ([0] * 1840 + [1, 2, 3, 4] * 38 + [9] * 8, [0] * 1840 + [1, 2, 3, 4] * 2 + [9] * 152, [0]),
        (SPREAD + [".A"] * 20, SPREAD + ["."] * 20, [".A"]),
    ],
)
def test_declared_codes_show_a_shift_that_deciles_miss(reference, current, setting):
    declared = {"categorical": ["x"]} if setting is None else {"special_values": {"x": setting}}
    assert psi(reference, current) < 0.02
    assert psi(reference, current, **declared) > 0.15
    assert psi(reference, reference, **declared) == 0


@pytest.mark.parametrize(
    ("name", "counts", "coding"),
    [
        ("sic_code", {111: 9, 2834: 9, 6021: 9}, Coding(categorical=True)),
        ("area", {"02134": 5, 90210: 5, 10001: 5, 60601: 5}, Coding(categorical=True)),
        ("months", dict.fromkeys([*SPREAD, -9999, -8888], 3), Coding(special_values=(-9999, -8888))),
        ("enquiries", {0: 920, 1: 50, 2: 20, 3: 6, 5: 4}, Coding(special_values=(0,))),
        ("balance", dict.fromkeys(range(-2000, 2000), 2), Coding()),
        ("bureau_score", dict.fromkeys(range(300, 1000), 2), Coding()),
        ("term", {12: 90, 36: 90, 60: 90}, Coding()),
    ],
)
def test_proposed_codings(name, counts, coding):
    assert propose_coding(name, counts) == coding


@pytest.mark.parametrize(
    ("reference", "scores", "setting", "warning"),
    [
        (["Retail", "Web"], ["RETAIL", "Web"], {}, "'Retail' in the reference, and 'RETAIL' in the scores"),
        (["car  loan"], ["car loan"], {}, "only in case or padding"),
        (["007", "012"], [7, 12], {}, "only in case or padding"),
        ([f"{n} groats" for n in SPREAD], [], {}, "100% of its values in the reference"),
        ([*range(1000)], [], {"categorical": ["x"]}, "too rare for a bin"),
        (SPREAD, [*SPREAD, *(f"{n}k" for n in range(30))], {}, "mixes numbers and text"),
        (SPREAD + [-9999] * 9, [], {}, "'x' = [-9999]"),
        (SPREAD + [-9999] * 9, [], {"special_values": {"x": []}}, None),
        (["Retail", "Web", None] * 30, ["Retail", "Shop"], {}, None),
        ([*SPREAD, "NA", ".A", ".B", ".C"] + [0] * 900, ["true", "false"], {}, None),
        ([None] * 60, [], {}, None),
    ],
)
def test_warnings(reference, scores, setting, warning):
    sample = Sample([], values={"the reference": loans(reference), "the scores": loans(scores)})
    found = value_mistakes(sample, model(**setting)).splitlines()
    assert [warning in message for message in found] == [True] * bool(warning), found


def test_a_sample_is_bounded_and_even():
    sampler = Sampler(model(), ["x", "y"], 100)
    sampler.add(Score(f"loan{number}", 1, 0.1, True, b"[%d]" % number) for number in range(10_000))
    fields = sampler.sample.values["the scores"].fields
    assert 50 <= len(fields["x"]) <= 100
    assert abs(fields["x"].mean() - 5000) < 4 * fields["x"].std() / len(fields["x"]) ** 0.5
    assert np.isnan(fields["y"]).all()


@pytest.mark.parametrize("setting", [{"categorical": ["y"]}, {"special_values": {"y": [0]}}])
def test_codes_are_declared_only_for_features(setting):
    with pytest.raises(msgspec.ValidationError, match="'y' is not a feature"):
        model(**setting)
