"""Adjustments, proofs and losses, in words and tables."""

from collections.abc import Mapping

from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch_storage.queries.adhoc import Record

_FIXES = {"adjustment": "the adjustment", "version": "the new version", "both": "the new version and the adjustment"}
_VERDICTS = {
    "fixed": "The whole interval lies within 0.8 to 1.2, so the fix is proved.",
    "falls_short": "The fix falls short.",
    "too_high": "The new PDs are too high.",
}


def standing_of(row: Record, zone: str) -> str:
    """Say in a sentence how an adjustment stands."""
    name = f"Adjustment {row['id']}"
    start, end = (show(row[key], "time", zone) for key in ("valid_from", "expires_at"))
    if row["state"] == "proposed":
        return f"{name} waits for a second person, who can approve it on the model's page."
    if row["state"] == "ended":
        return f"{name} has ended. The model's own PDs apply from {show(row['ended_at'], 'time', zone)}."
    place = "the whole book" if row["segment"] == "all" else row["segment"]
    return f"{name} multiplies the odds in {place} by {row['odds_ratio']:g}, from {start} until {end}."


def adjustments_table(rows: list[Record], zones: Mapping[str, str]) -> DisplayTable:
    """Tabulate adjustments, each with its dates in its own model's zone."""

    def day(row: Record, *keys: str) -> str:
        return show(min(row[key] for key in keys if row[key]), "date", zones[row["model"]])

    shown = columns(
        *(
            ("id", "Number"),
            ("model", "Model"),
            ("segment", "Segment", "segment"),
            ("odds_ratio", "Odds ratio", "ratio"),
        ),
        *([("slope", "Slope", "ratio")] if any(row["slope"] != 1 for row in rows) else []),
        *(("start", "From"), ("end", "Until"), ("state", "State"), ("owner", "Owner"), ("approved_by", "Approved by")),
        ("reason", "Reason", "long"),
    )
    dated = [row | {"start": day(row, "valid_from"), "end": day(row, "expires_at", "ended_at")} for row in rows]
    return DisplayTable("Adjustments", shown, dated, empty="None. `coverwatch remedy --incident N` proposes one.")


def proof_in_words(proof: Record, zone: str) -> str:
    """Say how the loans since a fix stand against their new PDs, and when there should be enough to tell."""
    if not proof:
        return ""
    since, as_of = (show(proof[key], "date", zone) for key in ("since", "measured_at"))
    words = f"Under {_FIXES[proof['fix']]}, {counted(proof['n'], 'loan')} were scored from {since}. As of {as_of}, "
    words += f"they have {counted(proof['defaults'], 'default')} against {proof['expected_defaults']:,.1f}"
    words += " due by their new PDs"
    if proof["ratio"] is not None:
        words += f": {proof['ratio']:.2f} times (90% interval {proof['low']:.2f} to {proof['high']:.2f})"
    return f"{words}. {_VERDICTS.get(proof['verdict']) or _wait(proof, zone)}"


def losses_table(rows: list[Record]) -> DisplayTable:
    shown = columns(
        *(("start", "Quarter from", "month"), ("exposure", "Exposure", "count")),
        *(("expected_loss", "Expected loss", "count"), ("loss", "Real loss", "count")),
        *(("defaults", "Defaults", "count"), ("with_loss", "With a known loss", "count"), ("stage", "Loans")),
    )
    note = (
        "By quarter of scoring. The real loss is complete once the loans have matured and every default has its loss."
    )
    staged = [row | {"stage": "matured" if row["is_matured"] else "still open"} for row in rows]
    return DisplayTable("Expected and real loss", shown, staged, note, most_shown=12)


def _wait(proof: Record, zone: str) -> str:
    if proof["enough_at"] is None:
        return "At this rate of lending ten years will not be enough to tell."
    if proof["enough_at"] > proof["measured_at"]:
        return f"There should be enough to tell by {show(proof['enough_at'], 'month', zone)}."
    return "That is shown neither to lie within 0.8 to 1.2, nor to be wrong. The remedy now has more loans to go on."
