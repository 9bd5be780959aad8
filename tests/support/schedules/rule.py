"""The rule of delivery, stated on the views and on what the recipients have got. Each check yields what breaks it.

Once deliveries have caught up, each recipient's last word on each incident is its present state and severity.
Nobody has had a message twice, except after a failure of their own.
"""

from collections import defaultdict

RANKS = {"info": 0, "warning": 1, "critical": 2}


def must_hear(subscriber, alert, incident, acknowledged):
    """Return whether an open alert is one that the subscriber must have been told of."""
    severities = {alert["severity"], incident["severity"] if alert["id"] == incident["lead_alert_id"] else None}
    if incident["is_broken_now"]:  # which makes it critical, whatever its lead alert has been
        severities = {alert["severity"]}
    match = subscriber.match
    fits = match.get("variable", alert["variable"]) == alert["variable"]
    fits = fits and ("severity" not in match or match["severity"] in severities)
    is_note = "info" in (alert["severity"], incident["severity"])
    is_wanted = fits and not (is_note and subscriber.channel.is_for_people and "variable" not in match)
    is_taken_on = alert["id"] in acknowledged and RANKS[alert["severity"]] <= RANKS[acknowledged[alert["id"]]]
    return is_wanted and not is_taken_on and not alert["silenced_until"]


def wrong_last_words(subscriber, inbox, incidents, alerts, acknowledged):
    last = {word.incident: word.severity for word in inbox.words}
    for number, incident in incidents.items():
        own = [alert for alert in alerts if alert["incident_id"] == number]
        if incident["state"] == "resolved":
            allowed = {None}
        elif any(alert["silenced_until"] for alert in own):
            continue
        elif not any(must_hear(subscriber, alert, incident, acknowledged) for alert in own):
            allowed = {None, incident["severity"]}
        elif subscriber.channel.is_for_people and incident["is_just_mended"] and number in last:
            allowed = {None, incident["severity"]}  # the one exception: its end holds until the next period closes
        else:
            allowed = {incident["severity"]}
        if last.get(number) not in allowed:
            told = last.get(number, "nothing") or "resolved"
            yield "last word", f"incident {number} is {incident['state']}, {incident['severity']}, but it has {told}"


def wrong_labels(subscriber, active, incidents, alerts, acknowledged):
    """Alertmanager holds each alert that it must hear of, under its present severity, and nothing that has ended."""

    def labels(alert):
        return alert["signal"], alert["variable"], alert["severity"]

    needed = {labels(one) for one in alerts if must_hear(subscriber, one, incidents[one["incident_id"]], acknowledged)}
    silenced = {labels(alert)[:2] for alert in alerts if alert["silenced_until"]}  # and so no longer renewed
    outdated = {found for found in active - set(map(labels, alerts)) if found[:2] not in silenced}
    if outdated or needed - active:
        yield "last word", f"it lacks {sorted(needed - active)}, and should not have {sorted(outdated)}"


def repeats(inbox):
    """Each failure of its own excuses one."""
    seen, by_incident, excused = set(), defaultdict(list), inbox.failures
    for word in inbox.words:
        earlier = by_incident[word.incident]
        turns = [one.event for one in earlier if one.event in ("opened", "escalated", "resolved")]
        if (
            word.once & seen
            or (earlier and word.content == earlier[-1].content and word.event != "reminder")
            or (word.event == "opened" and turns and turns[-1] != "resolved")
            or (word.event == "resolved" and earlier and earlier[-1].event == "resolved")
        ) and (excused := excused - 1) < 0:
            yield "twice", f"it has had {word.event} of incident {word.incident} again"
        seen |= word.once
        earlier.append(word)


def breaches_of_silence(words, silenced):
    for word in words:
        if word.incident in silenced and not word.only_ends:
            yield "silence", f"it got {word.event} of incident {word.incident} during its silence"
