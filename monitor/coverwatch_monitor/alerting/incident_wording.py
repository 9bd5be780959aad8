"""An incident's title, summary and onset, once its alerts are grouped."""

from dataclasses import dataclass
from functools import cached_property

from coverwatch_monitor.alerting.past_tense import in_the_past
from coverwatch_monitor.alerting.relations import Finding
from coverwatch_monitor.times import NEVER
from coverwatch_monitor.wording.sentences import summary, title

# A segment whose share has grown this many times over is a new one.
_FROM_NOTHING = 20


@dataclass(frozen=True)
class IncidentWording:
    """Tells of an incident as it stands. Nothing here affects how alerts are grouped."""

    lead: Finding
    scope: str
    findings: list[Finding]  # each alert's newest report, in the order in which they fired
    leaders: list[Finding]  # the best for each signal and variable

    @cached_property
    def onset(self) -> int:
        """When the lead's change began. If that was after the incident opened, when its first alert's change did."""
        first = self.findings[0].episode
        estimates = [self.lead.impact.onset, *(report.impact.onset for report in reversed(first.reports))]
        return next((onset for onset in estimates if onset <= first.fired_at), first.fired_at)

    def title(self) -> str:
        """Return the lead's title. Once that change is over it is in the past tense, and says what is still open."""
        lead, elsewhere = self.lead, ", and in other segments" * (self.lead.impact.scope != self.scope)
        if not self._is_over:
            return title(lead.impact, lead.variable, lead.settings) + elsewhere + self._others()
        ending, last = [], max((found.episode for found in self._titled), key=lambda episode: episode.resolved_at)
        if last.resolution == "recovered":
            ending.append(f"back to normal by {self.lead.settings.calendar.in_words(last.resolved_at)}")
        if self._open:
            variables = {found.variable for found in self._open if found.names_a_variable}
            alerts = f"alerts on {_listed(variables, 'variables')}" if variables else "related alerts"
            ending.append(f"{alerts} are still open")
        is_text = lead.impact.kind == "text"
        past = in_the_past(lead.impact.title) if is_text else title(lead.impact, lead.variable, lead.settings, True)
        past += elsewhere + ("" if self._open else self._others())
        return f"{past}; {', but '.join(ending)}" if ending else past

    def summary(self) -> str:
        """Put its size in sentences, in its own units, in loans and in the mean PD. Then say what keeps it open."""
        lead, impact, describe = self.lead, self.lead.impact, self.lead.settings.calendar.describe
        sentences, is_over = [summary(impact, lead.variable, lead.settings, self._is_over)], self._is_over
        if impact.loans:
            nouns = ("accounts", "scores") if lead.settings.is_repeated else ("loans", "applicants")
            counted = f"{impact.loans:,} {nouns[lead.report.cause != 'outcomes']}"
            sentences.append(f"It concerned {counted}." if is_over else f"It concerns {counted} so far.")
        if impact.usual_pd is not None and impact.mean_pd is not None:
            subject = "The mean PD of the approved" if lead.role == "decision" else "The mean PD"
            before, now = f"{impact.usual_pd:.2%}", f"{impact.mean_pd:.2%}"
            move = f"{'went' if is_over else 'has gone'} from {before} to {now}"
            sentences.append(f"{subject} {f'is unchanged at {now}' if before == now else move}.")
        if (impact.excess_defaults or 0) >= 1.5:
            verb = "were" if is_over else "have been"
            sentences.append(f"There {verb} {impact.excess_defaults:,.0f} more defaults than expected.")
        if self.onset < impact.onset:
            sentences.append(f"The incident's first signs are older, from about {describe(self.onset)}.")
        if is_over and self._open:
            sentences.append(self._why_open())
        return " ".join(filter(None, sentences))

    @cached_property
    def _open(self) -> list[Finding]:
        return [found for found in self.findings if found.episode.resolved_at == NEVER]

    @cached_property
    def _titled(self) -> list[Finding]:
        """The alerts on the change that the title tells of. The scope's parts take longer to show its end."""
        alike = [found for found in self.findings if found.subject[:2] == self.lead.subject[:2]]
        return [found for found in alike if found.segment == self.scope] or alike

    @property
    def _is_over(self) -> bool:
        return all(found.episode.resolved_at < NEVER for found in self._titled)

    def _why_open(self) -> str:
        """Quote the main open alert. One on the title's own change only lags behind, and would contradict it."""
        others = [found for found in self._open if found.subject[:2] != self.lead.subject[:2]]
        if not others:
            return "The incident stays open because the same alert takes longer to resolve in other segments."
        main = min(others, key=Finding.precedence)
        says = title(main.impact, main.variable, main.settings)
        return f"The incident stays open until its other alerts resolve (the main one says: {says})."

    def _others(self) -> str:
        """Return the end of a title: the other variables that broke or shifted, or where the applicants have gone."""
        lead = self.lead
        if lead.role == "volume" and lead.impact.direction < 0 and lead.conditions:
            surges = [f for f in self.findings if f.role == "volume" and (f.impact.size or 0) >= _FROM_NOTHING]
            new = {f.impact.scope for f in surges if f.conditions.keys() == lead.conditions.keys()}
            return f", while {new.pop()} {'appeared' if self._is_over else 'has appeared'}" if len(new) == 1 else ""
        others = {found.variable for found in self.leaders if found.role == lead.role and found.is_input}
        others.discard(lead.variable)
        return f", with {_listed(others, 'other variables')}" if others and lead.is_input else ""


def _listed(names: set[str], plural: str) -> str:
    return " and ".join(sorted(names)) if len(names) <= 2 else f"{len(names)} {plural}"
