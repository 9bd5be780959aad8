"""DataFrames in, DataFrames out."""

import io

import pandas as pd
import pytest

from coverwatch import CoverwatchError, Monitor, Replayed, UsageError
from tests.support.datasets.exports import as_csv
from tests.support.datasets.simulated import card_holders


@pytest.mark.slow
def test_frames_give_the_figures_in_a_database_that_is_gone_afterwards():
    reference, scores, labels = (
        pd.read_csv(io.BytesIO(as_csv(getattr(card_holders(), name)))) for name in ("reference", "scores", "labels")
    )
    scores = scores.assign(scored_at=pd.to_datetime(scores.scored_at), education=scores.education.astype("category"))
    with Monitor.temporary(
        reference=reference, horizon="30d", grace="0d", segments=["education"], min_reference=50
    ) as monitor:
        assert monitor.replay(scores.set_index("id"), labels.astype({"id": float, "default": bool})) == Replayed(
            1200, 1200, 0
        )
        coverage = monitor.view("coverage").query("segment == 'education=3'")
        loans = scores.merge(labels).query("education == 3")
        assert (coverage.n.sum(), coverage.defaults.sum()) == (len(loans), loans["default"].sum())
        assert str(coverage.cohort_start.dt.tz) == "UTC"
        assert {name: type(monitor.view(name)) for name in monitor.views()}.keys() >= {"alerts", "loans", "activity"}
        assert monitor.predict(0.01, {"education": 3}).segment == "education=3"
    assert not monitor.config.folder.exists()


def test_mixed_columns_are_read_and_mistakes_are_named(project):
    frame = pd.DataFrame(
        {"id": [1, "2", 3.0], "scored_at": pd.Period("2021-01"), "pd": [0.1, "10%", None], "term": [36, "36", None]}
    )
    with Monitor(project.configure(horizon="1d", segments=["term"]).config) as monitor:
        with pytest.warns(UserWarning, match="1 scores were set aside: pd is missing"):
            monitor.replay(frame)
        loans = monitor.sql("SELECT id, pd, fields ->> 'term' AS term FROM loans WHERE model = %s ORDER BY 1", "m")
        assert loans.values.tolist() == [["1", 0.1, "36"], ["2", 0.1, "36"]]
        with pytest.raises(CoverwatchError, match="the frame of scores has no column 'pd'"):
            monitor.replay(frame.drop(columns="pd"))
        with pytest.raises(UsageError, match="only a single query that reads"):
            monitor.sql("DELETE FROM coverwatch.scores")
    with pytest.raises(UsageError, match="did you mean 'segments'"):
        Monitor.temporary(horizon="1d", segment=["term"])
