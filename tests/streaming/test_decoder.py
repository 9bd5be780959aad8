import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverwatch_monitor.settings import ModelSettings
from coverwatch_streaming.decoding.decoder import Decoder, parse_json
from coverwatch_streaming.decoding.values import Unusable
from tests.support.books import score
from tests.support.broker import produce

NEW_YEAR = 1_609_459_200_000_000


def decoder(**settings):
    model = ModelSettings(horizon="1d", features=("x",), **settings)
    return Decoder(model, list(model.attributes))


@pytest.mark.parametrize(
    ("given_id", "stored"),
    [(123, "123"), ("123", "123"), (123.0, "123"), ("123.0", "123"), ("00123", "00123"), (2**63 - 1, str(2**63 - 1))],
)
def test_ids(given_id, stored):
    assert decoder().score(score(given_id))[0] == stored


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (36, [36]),
        ("36", [36]),
        (36.0, [36]),
        (" 36.0 ", [36]),
        ("NA", ["NA"]),
        ("007", ["007"]),
        ("", []),
        (True, ["true"]),
    ],
)
def test_segment_and_feature_values(value, stored):
    assert decoder().score(score("a", x=value, unused={"not": "stored"}))[4] == json.dumps(stored).encode()


def test_a_feature_that_python_wrote_as_nan_is_missing():
    assert decoder().score(parse_json(json.dumps(score("a", x=float("nan")))))[4] == b"[]"


def test_an_accent_is_one_value_however_it_is_composed():
    assert decoder().score(score("a", x="Zu\u0308rich")) == decoder().score(score("a", x="Z\u00fcrich"))


@pytest.mark.parametrize("value", ["6,600", "72,000.0", "14,29", "1.234,5"])
def test_a_number_with_a_comma_is_not_taken_for_a_category(value):
    with pytest.raises(Unusable, match=r"x '.*' is a number with a comma"):
        decoder().score(score("a", x=value))


@pytest.mark.parametrize("value", [1, 1.0, True, "1", "1.0", "1E+00", " Yes", "TRUE"])
def test_ways_to_say_default(value):
    assert decoder().label({"id": "a", "default": value})[1] is True


def test_the_users_own_names_paths_and_composite_ids():
    fields = {"id": ("branch", "application.id"), "pd": "model.output", "x": "applicant.age"}
    event = {"branch": "a|b", "application": {"id": 7}, "model": {"output": 1}, "applicant.age": 40}
    assert decoder(fields=fields).score(event | {"scored_at": "2021-01-01"}) == (
        r"a\|b|7",
        NEW_YEAR,
        1.0,
        True,
        b"[40]",
    )


@pytest.mark.parametrize("text", ["2021-01-01T09:00", "2021-01-01 00:00:00Z", "2020-12-31T19:00:00.000-05:00"])
def test_a_time_without_an_offset_is_in_the_models_zone(text):
    assert decoder(timezone="Asia/Tokyo").score(score("a") | {"scored_at": text})[1] == NEW_YEAR


def test_only_a_feed_of_defaults_may_leave_out_the_flag():
    assert decoder(label_feed="defaults_only").label({"id": "a"}) == ("a", True, None, None)
    with pytest.raises(Unusable, match="default is missing"):
        decoder().label({"id": "a"})


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()) | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)
names = st.sampled_from(["id", "scored_at", "pd", "accepted", "x", "default", "observed_at", "defaulted_at"])
events = st.dictionaries(names, json_values, max_size=2).map(
    lambda odd: json.dumps(score("a", default=1) | odd).encode()
)


@given(st.binary() | events | json_values.map(lambda value: json.dumps(value).encode()))
def test_any_bytes_give_an_event_or_a_reason(payload):
    for decode in (decoder().score, decoder().label, decoder().reference_row):
        try:
            found = decode(parse_json(payload))
        except Unusable as reason:
            found = str(reason)
        assert found


def test_unusable_events_are_set_aside_while_the_rest_of_the_batch_lands(project, kafka, new_topic):
    def message(**odd):
        return json.dumps(score("odd") | odd).encode()

    unusable = {
        message(pd=float("nan")): "not a probability",
        message(pd="NaN"): "not a probability",
        message(pd=1.2): "not a probability",
        message(scored_at="2999-01-01"): "in the future",
        message(scored_at="0001-01-01T00:00:00+14:00"): "placeholder",
        message(id="a\0b"): "NUL",
        message(id="\ud800"): "lone surrogate",
        message(x=[1]): "not a single value",
        message()[:-9]: "not valid JSON",
        b"\xff\0": "not valid JSON",
        b"[" * 100_000: "not valid JSON",
        None: "no value",
    }
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    produce(kafka, topics["scores_topic"], [message(id=0, pd=0), *unusable, message(id=1, pd=1)])
    daemon = project.configure(kafka, horizon="1d", features=["x"], **topics).start_daemon()
    project.wait_for_figures("2021-01-01", events=2)
    daemon.stop()
    reasons = {row["position"]: row["reason"] for row in project.rows("TABLE rejected_events")}
    for offset, expected in enumerate(unusable.values(), 1):
        assert expected in reasons.pop(f"partition 0 offset {offset}")
    assert not reasons
