"""Reading PDs from a master scale."""

import msgspec
import pytest

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.decoder import Decoder
from tests.support.row_decoding import decode

GRADES = {"A": 0.01, "bb": 0.02, "BB": 0.03, "7": 0.2, "1.1": 0.3, "1.10": 0.4}


def settings(scale=None, **more):
    return msgspec.convert({"horizon": "1d", "input": {"pd_scale": scale or {"grades": GRADES}}, **more}, ModelSettings)


def pd_of(values, is_file=False, **more):
    record = {"id": "x", "scored_at": "2021-01-01", **values}
    return decode(Decoder(settings(**more), [], "scores", list(record) if is_file else None), record)[2]


@pytest.mark.parametrize(
    ("grade", "pd"), [(" a ", 0.01), ("bb", 0.02), ("BB", 0.03), (7, 0.2), (7.0, 0.2), ("7.0", 0.2), ("1.10", 0.4)]
)
def test_a_grade_is_found_however_it_is_written(grade, pd):
    assert pd_of({"grade": grade}) == pd


@pytest.mark.parametrize("is_file", [True, False])
def test_the_grade_is_in_the_mapped_field_else_in_the_grades_else_in_pd(is_file):
    assert pd_of({"grade": "7", "rating": "A"}, is_file, fields={"pd": "rating"}) == 0.01
    assert pd_of({"pd": 0.5, "rating": "A"}, is_file, grade="rating") == 0.01
    assert pd_of({"pd": "A"}, is_file) == 0.01


@pytest.mark.parametrize(
    ("grade", "problem"), [("Z", "pd_scale.grades"), ("Bb", "no known grade"), ("", "missing"), (["A"], "single")]
)
def test_any_other_value_is_set_aside(grade, problem):
    with pytest.raises(InvalidEvent, match=problem):
        pd_of({"grade": grade})


@pytest.mark.parametrize(
    ("scale", "problem"),
    [({"grades": {"A": 3}}, "0.03 for 3%"), ({"points": 600}, "either"), ({"grades": GRADES, "odds": 2}, "either")],
)
def test_a_scale_that_cannot_be_meant_is_refused(scale, problem):
    with pytest.raises(msgspec.ValidationError, match=problem):
        settings(scale)
