"""Writes the tutorial's sample files into the working directory: the exports of a made-up lender, up to yesterday."""

import csv
import math
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

TODAY = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
HORIZON_DAYS = 365
APPLICANTS_A_DAY = 60
CUT_OFF = 0.15

chance = random.Random(1)


def score(scored_at: datetime, income_is_lost: bool, cut_off: float) -> dict[str, object]:
    """Draw an applicant, and score them with a small scorecard."""
    income, utilisation = round(chance.lognormvariate(10.6, 0.4), -2), round(chance.betavariate(2, 3), 3)
    pd = 1 / (1 + math.exp(4.3 - 3.5 * utilisation + 1.2 * (math.log(income) - 10.6)))
    return {
        "application_id": f"A{scored_at:%y%m%d%H%M}",
        "scored_at": scored_at.isoformat(),
        "pd": round(pd, 5),
        "decision": "approved" if pd < cut_off else "declined",
        "region": chance.choice(["north", "east", "south", "west"]),
        "income": 0 if income_is_lost else income,
        "utilisation": utilisation,
    }


def scores(from_day: int, until_day: int, lost_incomes: float = 0, cut_off: float = CUT_OFF) -> list[dict]:
    """Return the scores of a stretch of days, counted from today."""
    times = (
        TODAY + timedelta(days=day, minutes=minute)
        for day in range(from_day, until_day)
        for minute in sorted(chance.sample(range(24 * 60), APPLICANTS_A_DAY))
    )
    return [score(at, chance.random() < lost_incomes, cut_off) for at in times]


def label(row: dict, horizon_days: int = HORIZON_DAYS, odds_ratio: float = 1) -> dict[str, object]:
    """Draw a loan's outcome. A default is reported when it happens, and a good loan at the horizon."""
    defaulted = chance.random() < odds_ratio * row["pd"] / (1 + (odds_ratio - 1) * row["pd"])
    age = timedelta(days=chance.randint(horizon_days * 90 // 365, horizon_days) if defaulted else horizon_days)
    observed_at = datetime.fromisoformat(row["scored_at"]) + age
    return {"application_id": row["application_id"], "default": int(defaulted), "observed_at": observed_at.isoformat()}


def between(labels: list[dict], from_day: int, until_day: int) -> list[dict]:
    """Return the labels that became known in a stretch of days, in order of time."""
    start, end = ((TODAY + timedelta(days=day)).isoformat() for day in (from_day, until_day))
    return sorted((row for row in labels if start <= row["observed_at"] < end), key=lambda row: row["observed_at"])


def write(name: str, rows: list[dict]) -> None:
    columns = dict.fromkeys(column for row in rows for column in row)
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
    print(f"{name}: {len(rows):,} rows")


def write_short_loans() -> None:
    """Write the exports of a second product, whose loans last two months. Their odds of default tripled a year ago."""
    Path("short").mkdir(exist_ok=True)
    earlier, later, reference = scores(-430, -365, cut_off=1), scores(-365, 0, cut_off=1), scores(-700, -520, cut_off=1)
    labels = [label(row, 60) for row in earlier] + [label(row, 60, odds_ratio=3) for row in later]
    decided = (TODAY - timedelta(days=240)).isoformat()
    write("short/reference.csv", [row | label(row, 60) for row in reference])
    write("short/scores.csv", [row for row in earlier + later if row["scored_at"] < decided])
    write("short/labels.csv", between(labels, -430, -240))
    write("short/new_scores.csv", [row for row in later if row["scored_at"] >= decided])
    write("short/new_labels.csv", between(labels, -240, 0))


def main() -> None:
    history = scores(-520, -34)
    labels = [label(row) for row in history if row["decision"] == "approved"]
    write("scores.csv", history)
    write("labels.csv", between(labels, -520, -34))
    write("reference.csv", [row | (label(row) if row["decision"] == "approved" else {}) for row in scores(-1070, -885)])
    write("new_scores.csv", scores(-34, -31, lost_incomes=0.4))
    write("new_labels.csv", between(labels, -34, -31))
    write("live_scores.csv", scores(-31, -3))
    write("live_labels.csv", between(labels, -31, -3))
    write("latest_scores.csv", scores(-3, 0, cut_off=0.04))
    write_short_loans()


if __name__ == "__main__":
    main()
