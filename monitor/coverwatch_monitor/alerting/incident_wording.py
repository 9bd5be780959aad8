"""An incident's title and summary, once its alerts are grouped."""

from dataclasses import dataclass

from coverwatch_monitor.alerting.relations import Observation
from coverwatch_monitor.times import NEVER
from coverwatch_monitor.wording.sentences import summary, title


@dataclass(frozen=True)
class IncidentWording:
    """Tells of an incident as it stands. Nothing here affects how alerts are grouped."""

    lead: Observation
    scope: str
    leaders: list[Observation]  # the best for each signal and variable
    ends_at: int

    def title(self) -> str:
        """Return the lead's title. Once that change is over it is in the past tense, and says what is still open."""
        lead = self.lead
        words = title(lead.impact, lead.variable, lead.settings, self._is_over)
        if lead.impact.scope != self.scope:
            words += ", and in other segments"
        if not self._is_over:
            return words + self._others()
        if self.ends_at == NEVER:
            return f"{words}; related alerts are still open"
        if lead.episode.resolution == "recovered" and lead.impact.ended_at is None:
            when = lead.settings.calendar.in_words(lead.episode.resolved_at)
            return f"{words}{self._others()}; back to normal by {when}"
        return words + self._others()

    def summary(self) -> str:
        """Put its size in sentences, in its own units, in loans and in the mean PD. Then say what keeps it open."""
        lead, impact, is_over = self.lead, self.lead.impact, self._is_over
        sentences = [summary(impact, lead.variable, lead.settings, is_over)]
        if impact.loans and not lead.needs_recount:
            nouns = (
                ("scores" if impact.group else "accounts", "scores")
                if lead.settings.is_repeated
                else ("loans", "applicants")
            )
            counted = f"{impact.loans:,} {nouns[lead.report.cause != 'outcomes']}"
            sentences.append(f"It concerned {counted}." if is_over else f"It concerns {counted} so far.")
        if impact.usual_pd is not None and impact.mean_pd is not None:
            subject = "The mean PD of the approved" if lead.role == "decision" else "The mean PD"
            before, now = f"{impact.usual_pd:.2%}", f"{impact.mean_pd:.2%}"
            move = f"{'went' if is_over else 'has gone'} from {before} to {now}"
            sentences.append(f"{subject} {f'is unchanged at {now}' if before == now else move}.")
        if is_over and self.ends_at == NEVER:
            sentences.append(self._why_open())
        return " ".join(filter(None, sentences))

    @property
    def _is_over(self) -> bool:
        return self.lead.episode.resolved_at < NEVER

    def _why_open(self) -> str:
        """Quote the main open alert. One on the title's own change only lags behind, and would contradict it."""
        others = [one for one in self.leaders if one.episode.resolved_at == NEVER]
        if not others:
            return "The incident stays open because the same alert takes longer to resolve in other segments."
        main = min(others, key=lambda one: one.precedence(1))
        says = title(main.impact, main.variable, main.settings)
        return f"The incident stays open until its other alerts resolve (the main one says: {says})."

    def _others(self) -> str:
        """Return the end of a title: the other inputs that broke or shifted with it, and matter as much."""
        lead = self.lead
        new = [one.impact.scope for one in self.leaders if one.impact.kind == "new_segment"]
        if new and lead.role == "volume" and lead.impact.direction < 0:  # as when a value is renamed
            return f", while {new[0]} {'appeared' if self._is_over else 'has appeared'}"
        alike = [one for one in self.leaders if (one.role, one.report.severity) == (lead.role, lead.report.severity)]
        others = sorted({one.variable for one in alike if one.is_input} - {lead.variable})
        if not (others and lead.is_input):
            return ""
        return f", with {' and '.join(others) if len(others) <= 2 else f'{len(others)} other variables'}"
