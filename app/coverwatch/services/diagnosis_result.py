"""The result of diagnosing a shift.

It lives outside `analysis`, so that a page can show one without loading XGBoost.
"""

from datetime import datetime

import msgspec
from msgspec import Struct

from coverwatch.rendering.tables import DisplayTable, columns

NO_MOVE_OF_ITS_OWN = "none by itself: it marks the applicants for whom another feature moved"
_NO_OUTCOMES = "No outcomes yet, so it is not known which loans do worse."
_MOST_NAMED = 3


class Driver(Struct, frozen=True):
    """A feature that sets the window's applicants apart from the reference's.

    Attributes:
        feature: Its name.
        share: Its share of the separation between the two, from 0 to 1.
        change: Its largest move, in words.
    """

    feature: str
    share: float
    change: str


class WeakSpot(Struct, frozen=True):
    """A region of one or two features whose outcomes are worse than in the rest of the window.

    Its figures are of all the loans that its conditions name. It was picked for being the worst, so they err high.

    Attributes:
        features: The features that define it.
        region: Its conditions, in words.
        loans: How many loans it has.
        actual: Their default rate, or for another task the share of sets that missed.
        expected: The rate to expect of them, at the level of the whole window.
        p_value: A bound on the chance of so clear a finding where there is none, among all the groups tried.
    """

    features: list[str]
    region: str
    loans: int
    actual: float
    expected: float
    p_value: float


class Mix(Struct, frozen=True):
    """A figure's change, split into the part due to different applicants and the part due to different outcomes.

    Attributes:
        figure: "default rate" or "coverage".
        reference: Its value in the reference.
        current: Its value in the window.
        population: The part of the change that the mix of applicants explains.
        outcomes: The rest of the change.
    """

    figure: str
    reference: float
    current: float
    population: float
    outcomes: float


class Diagnosis(Struct, frozen=True):
    """Why a window's applicants or outcomes differ from the reference's. `Monitor.diagnose` returns one.

    Attributes:
        model: The model's name.
        segment: The segment that was examined, or "all".
        scored_from: The window's start.
        scored_to: The window's end, which is not part of it.
        applicants: How many of its applicants were examined. A large window is thinned evenly.
        reference_applicants: How many of the reference's they were compared with.
        auc: The held-out AUC of a classifier that separates the two; 0.5 is chance. None if they are too few.
        drivers: The features that separate them, the strongest first.
        weak_spots: The regions whose outcomes are worse than in the rest of the window, the clearest first.
        mix: How much of the change in default rate and coverage is due to the mix of applicants.
        notes: Caveats, as sentences.
        has_outcomes: Whether any of the window's loans has an outcome. Without one there can be no weak spots.
    """

    model: str
    segment: str
    scored_from: datetime
    scored_to: datetime
    applicants: int
    reference_applicants: int
    auc: float | None
    drivers: list[Driver]
    weak_spots: list[WeakSpot]
    mix: list[Mix]
    notes: list[str]
    has_outcomes: bool = True

    def finding(self, cause: str) -> str:
        """Put the result in a sentence or two.

        Args:
            cause: An incident's cause. For "outcomes" it names the clearest weak spot, and otherwise the drivers.

        Returns:
            What stands out, or that nothing does.
        """
        within = "" if self.segment == "all" else f" within {self.segment}"
        if cause == "outcomes":
            if not self.has_outcomes:
                return _NO_OUTCOMES
            if not self.weak_spots:
                return f"No group of loans stands out{within} so far."
            first, *others = self.weak_spots
            return (
                f"It is worst{within} among loans with {first.region}: a rate of {first.actual:.1%} so far, against "
                f"{first.expected:.1%} if the problem were spread evenly over all loans."
            ) + "".join(f" Loans with {spot.region} also stand out." for spot in others)
        if not self.drivers:
            return self._too_few() if self.auc is None else f"No feature stands out{within}."
        main, *rest = sorted(self.drivers, key=lambda driver: driver.change == NO_MOVE_OF_ITS_OWN)
        moved = [driver.feature for driver in rest if driver.change != NO_MOVE_OF_ITS_OWN][:_MOST_NAMED]
        change = "" if main.change == NO_MOVE_OF_ITS_OWN else f" ({main.change})"
        return f"The main driver{within} is {main.feature}{change}." + f" Also moved: {', '.join(moved)}." * bool(moved)

    def _too_few(self) -> str:
        if self.reference_applicants < self.applicants:
            return f"There are too few earlier applicants to compare these with ({self.reference_applicants:,})."
        return "There are too few applicants to compare."

    def tables(self) -> list[DisplayTable]:
        """Lay the result out as the command and the alert's page show it.

        Returns:
            Three tables: the drivers, the weak spots and the mix.
        """
        drivers, spots, mix = (msgspec.to_builtins(rows) for rows in (self.drivers, self.weak_spots, self.mix))
        summary = self._too_few()
        if self.auc is not None:
            summary = (
                "A classifier was trained to tell these applicants from the reference's. Its AUC on held-out "
                f"applicants is {self.auc:.2f}, where 0.5 means no difference."
            )
        return [
            DisplayTable(
                "What drives the shift",
                columns(("feature", "Feature"), ("share", "Share", "percent"), ("change", "Largest move", "long")),
                drivers,
                summary,
                summary + " No feature stands out." * (self.auc is not None),
            ),
            DisplayTable(
                "Weak spots",
                columns(
                    ("region", "Group", "long"),
                    ("loans", "Loans", "count"),
                    ("actual", "Actual", "percent"),
                    ("expected", "Expected", "percent"),
                    ("p_value", "p", "p"),
                ),
                spots,
                (
                    "Groups of loans that do worse than the rest. Each was picked for being the worst of many, so "
                    "its rate errs high. The p-value allows for that."
                ),
                "No group of loans does clearly worse than the rest." if self.has_outcomes else _NO_OUTCOMES,
            ),
            DisplayTable(
                "Population or outcomes",
                columns(
                    ("figure", "Figure"),
                    ("reference", "Reference", "fine_percent"),
                    ("current", "Now", "fine_percent"),
                    ("population", "From the mix", "change"),
                    ("outcomes", "From outcomes", "change"),
                ),
                mix,
                "The part from the mix is the change to expect because different people applied. The rest is "
                "because similar loans turned out differently.",
                "This needs labelled loans in both the reference and the window.",
            ),
        ]
