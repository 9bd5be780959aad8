"""The rule of delivery, on one seeded schedule for each kind of channel. `make soak-delivery` runs a thousand."""

import pytest

from tests.support.schedules.schedule import Schedule, rig


@pytest.mark.slow
def test_each_recipients_last_word_is_the_present_state_and_nobody_hears_twice(project, kafka, new_topic, tmp_path):
    with rig(project.url, kafka, new_topic(), tmp_path) as shared:
        for seed in range(len(shared.channels)):
            schedule = Schedule(shared, seed)
            assert schedule.run() == [], (seed, schedule.story)
    assert shared.counts["messages"] > 30
