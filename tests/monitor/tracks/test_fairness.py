import csv
import gzip

import numpy as np
import pytest

from tests.support.books import label, on, score
from tests.support.datasets.public import dataset


@pytest.mark.slow
def test_the_published_adverse_impact_ratios(project):
    with gzip.open(dataset("simucredit") / "applications.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    scores = [score(n, accepted=row["Approved"], race=row["Race"], gender=row["Gender"]) for n, row in enumerate(rows)]
    project.configure(horizon="365d", protected=["race", "gender"]).replay(scores)
    found = {row["protected_group"]: row for row in project.rows("SELECT * FROM fairness WHERE measure = 'approval'")}
    rates = {"race=0": 0.4128, "race=1": 0.5478, "gender=0": 0.4634, "gender=1": 0.5513}
    assert {group: row["rate"] for group, row in found.items()} == pytest.approx(rates, abs=5e-5)
    ratios = [found[group]["adverse_impact_ratio"] for group in ("race=0", "gender=0", "race=1")]
    assert ratios == pytest.approx([0.754, 0.841, 1], abs=5e-4)


@pytest.mark.parametrize(("size", "alerts"), [(40, []), (4000, [("g=b", "approval")])])
def test_the_same_ratio_alerts_only_past_sampling_noise(project, size, alerts):
    scores = [
        score(f"{g}{n}", g=g, accepted=n % 10 < approved) for g, approved in (("a", 6), ("b", 4)) for n in range(size)
    ]
    project.configure(horizon="365d", protected=["g"]).replay(scores)
    assert project.value("SELECT min(adverse_impact_ratio) FROM fairness") == pytest.approx(2 / 3)
    assert [(alert["segment"], alert["variable"]) for alert in project.alerts()] == alerts


def test_a_declared_reference_group_is_the_standard(project):
    scores = [score(f"{g}{n}", g=g, accepted=n < approved) for g, approved in ((1, 60), (2, 30)) for n in range(100)]
    project.configure(horizon="365d", protected=["g"], reference_groups={"g": 2}).replay(scores)
    assert project.value("SELECT max(adverse_impact_ratio) FROM fairness") == 2


@pytest.mark.slow
def test_marginal_coverage_does_not_hide_a_group(project):
    random = np.random.default_rng(0)
    group = np.where(random.random(12_000) < 0.15, "small", "large").tolist()
    pd = np.where(np.array(group) == "small", random.beta(2, 18, 12_000), random.beta(2, 60, 12_000))
    outcome = (random.random(12_000) < pd).astype(int).tolist()
    events = [score(n, pd=pd[n], g=group[n]) | label(n, outcome[n]) for n in range(12_000)]
    project.configure(
        horizon="1d", grace="0d", protected=["g"], reference=project.write("reference.jsonl", events[:6000])
    )
    project.replay(events[6000:], events[6000:], on(2))

    threshold = project.value("SELECT threshold FROM thresholds ORDER BY valid_from")
    small = [n for n in range(6000, 12_000) if group[n] == "small"]
    rates = {
        row["measure"]: row["rate"] for row in project.rows("SELECT * FROM fairness WHERE protected_group = 'g=small'")
    }
    assert project.value("SELECT issued_coverage FROM coverage") == pytest.approx(0.9, abs=0.02)
    assert rates["coverage"] == pytest.approx(np.mean([abs(outcome[n] - pd[n]) <= threshold for n in small]))
    assert rates["review"] == pytest.approx(np.mean(pd[small] > threshold))
    fairness = [(alert["segment"], alert["variable"]) for alert in project.alerts() if alert["signal"] == "fairness"]
    assert fairness == [("g=small", "coverage"), ("g=small", "review")]
