-- One row per subscription in force.
CREATE OR REPLACE VIEW monitoring.subscriptions AS
SELECT
    s.id,  -- The subscription's number.
    s.name,  -- Its key in the settings, if it is declared there.
    s.origin,  -- settings, command or http.
    s.channel,  -- webhook, apprise, alertmanager, kafka or pgnotify.
    s.destination,  -- As much of its URL as is no secret.
    s.match,  -- The patterns that an alert must match.
    s.remind_every,  -- How often it is reminded of alerts that nobody has acknowledged.
    s.follow_up_after,  -- How long the alerts that join or leave a known incident are gathered.
    s.created_at  -- When it was added.
FROM coverwatch.subscriptions s
WHERE s.removed_at IS NULL;
