"""A change to the state or to a figure must be recorded, and never under a released ENGINE_VERSION."""

import json

import msgspec
import pytest

from coverwatch_monitor.engine.serialization import Snapshot, restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.engine.upgrades import STEPS, upgrade
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.fingerprint import figure_settings
from coverwatch_monitor.settings.model import Limits, ModelSettings
from coverwatch_monitor.version import ENGINE_VERSION
from tests.support import engine_record
from tests.support.engine_record import RECORD, current_record, differences, state_structs
from tests.support.releases import RELEASES


@pytest.mark.slow
def test_the_state_and_the_figures_are_those_recorded_for_this_version():
    recorded = json.loads(RECORD.read_text())
    remedy = "follow 'Change the engine' in CONTRIBUTING.md, which ends with `make engine-record`"
    assert differences(recorded, current_record()) == [], remedy
    assert recorded["version"] == ENGINE_VERSION, "run `make engine-record`"


def test_the_record_notices_a_renamed_field_and_a_moved_figure():
    recorded, changed = json.loads(RECORD.read_text()), json.loads(RECORD.read_text())
    changed["state"]["state.open"] = changed["state"].pop("state.awaiting")
    changed["figures"]["coverage.alpha_t"] *= 1.00001
    assert differences(recorded, changed) == ["figures coverage.alpha_t", "state state.awaiting", "state state.open"]


@pytest.mark.parametrize("released", RELEASES.values())
def test_the_record_of_a_released_version_is_not_rewritten(released, monkeypatch, tmp_path):
    monkeypatch.setattr(engine_record, "ENGINE_VERSION", released)
    with pytest.raises(SystemExit, match="raise ENGINE_VERSION"):
        engine_record.rewrite(tmp_path / "record.json")
    assert list(tmp_path.iterdir()) == []


def test_each_older_release_has_one_upgrade_step_in_order():
    assert list(STEPS) == sorted(set(RELEASES.values()) - {ENGINE_VERSION})


def test_a_renamed_field_of_the_state_is_an_error():
    document = msgspec.msgpack.decode(save(State(awaiting=[1, 2])).document)
    document["open_cohorts"] = document.pop("awaiting")
    with pytest.raises(CoverwatchError, match="open_cohorts"):
        restore(Snapshot(msgspec.msgpack.encode(document), {}), State)
    assert [path for path, struct in state_structs() if not struct.forbid_unknown_fields] == []


def test_a_state_from_a_newer_engine_is_refused():
    with pytest.raises(CoverwatchError, match="newer release"):
        upgrade(save(State()), ENGINE_VERSION + 1, ModelSettings(horizon="1d"))


def test_a_new_setting_at_its_default_leaves_the_fingerprint_alone():
    class LaterLimits(Limits, frozen=True):
        volume_limit: float | None = None

    class LaterSettings(ModelSettings, frozen=True, kw_only=True):
        tolerance: float = 0.5

    now = ModelSettings(horizon="365d", limits={"all": Limits(psi_limit=0.3)})
    later = {"horizon": "365d", "limits": {"all": LaterLimits(psi_limit=0.3)}}
    assert figure_settings(LaterSettings(**later)) == figure_settings(now)
    assert figure_settings(LaterSettings(**later, tolerance=0.6)) != figure_settings(now)


def test_a_restored_state_is_saved_as_the_same_bytes():
    """Restating stops where the bytes agree. A whole number in a float's field would come back as a float."""
    fields = [(path, field) for path, struct in state_structs() for field in struct.fields]
    floats = [(path, field) for path, field in fields if isinstance(field.type, msgspec.inspect.FloatType)]
    assert floats
    assert [f"{path}.{field.name}" for path, field in floats if isinstance(field.default, int)] == []
