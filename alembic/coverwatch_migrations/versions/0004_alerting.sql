CREATE TABLE coverwatch.subscriptions (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- Its key in the settings, if it is declared there.
    name text,
    origin text NOT NULL,
    channel text NOT NULL,
    -- Two secrets: no view shows them, and removal blanks them.
    url text,
    secret text,
    destination text NOT NULL,
    match jsonb NOT NULL,
    remind_every interval,
    follow_up_after interval NOT NULL,
    refreshed_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    removed_at timestamptz
);
CREATE UNIQUE INDEX one_subscription_a_name ON coverwatch.subscriptions (name) WHERE removed_at IS NULL;

CREATE TABLE coverwatch.notifications (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    subscription_id integer NOT NULL REFERENCES coverwatch.subscriptions,
    model_id integer NOT NULL REFERENCES coverwatch.models,
    event text NOT NULL,
    webhook_id text NOT NULL,
    -- For a report, what it says; a notification of alerts has them in `notified_alerts`.
    details jsonb,
    state text NOT NULL DEFAULT 'pending',
    attempts integer NOT NULL DEFAULT 0,
    last_error text,
    created_at timestamptz NOT NULL,
    trying_since timestamptz NOT NULL DEFAULT now(),
    next_attempt_at timestamptz NOT NULL DEFAULT now(),
    delivered_at timestamptz
);
CREATE INDEX notifications_pending ON coverwatch.notifications (subscription_id, model_id, id) WHERE state = 'pending';

CREATE TABLE coverwatch.notified_alerts (
    notification_id bigint NOT NULL REFERENCES coverwatch.notifications,
    alert_id bigint NOT NULL REFERENCES coverwatch.alerts,
    subscription_id integer NOT NULL,
    rank integer NOT NULL,
    -- The alert as it stood, so that every attempt says the same.
    snapshot json NOT NULL,
    PRIMARY KEY (alert_id, subscription_id, notification_id)
);
CREATE INDEX notified_alerts_by_notification ON coverwatch.notified_alerts (notification_id);

CREATE TABLE coverwatch.silences (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    match jsonb NOT NULL,
    reason text NOT NULL,
    created_by text NOT NULL,
    created_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX silences_by_expiry ON coverwatch.silences (expires_at);

-- What people did. Rows are only ever added.
CREATE TABLE coverwatch.actions (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL,
    actor text NOT NULL,
    action text NOT NULL,
    alert_id bigint REFERENCES coverwatch.alerts,
    silence_id integer REFERENCES coverwatch.silences,
    subscription_id integer REFERENCES coverwatch.subscriptions,
    note text
);
CREATE INDEX actions_by_alert ON coverwatch.actions (alert_id);

-- Roles that may read the views. Their grants are renewed after each migration.
CREATE TABLE coverwatch.analysts (role text PRIMARY KEY, loan_level boolean NOT NULL);

-- Every key of `match` must fit one of its patterns, in which * is any text and \* is a star.
CREATE FUNCTION coverwatch.matches(match jsonb, model text, segment text, signal text, variable text, severity text)
RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT NOT EXISTS (
        SELECT FROM jsonb_each(match) condition WHERE NOT EXISTS (
            SELECT FROM jsonb_array_elements_text(condition.value) pattern
            WHERE CASE condition.key
                WHEN 'model' THEN model WHEN 'segment' THEN segment WHEN 'signal' THEN signal
                WHEN 'variable' THEN variable WHEN 'severity' THEN severity
            END LIKE translate(
                regexp_replace(replace(pattern, '\*', chr(1)), '([\\%_])', '\\\1', 'g'), '*' || chr(1), '%*'
            )
        )
    )
$$;

-- One row per alert.
CREATE VIEW monitoring.alerts AS
SELECT
    a.id,  -- The alert's number.
    m.name AS model,  -- The model's name.
    a.segment,  -- The segment, or for fairness the group.
    a.signal,  -- alpha_t, psi, calibration, early_defaults, fairness, or the name of a data or feed problem.
    nullif(a.variable, '') AS variable,  -- The variable for psi, the measure for fairness, the feed for a feed problem.
    a.severity,  -- warning or critical.
    CASE
        WHEN a.resolved_at IS NOT NULL THEN 'resolved'
        WHEN a.acknowledged_at IS NOT NULL THEN 'acknowledged'
        WHEN a.confirmed_at IS NULL THEN 'pending'
        ELSE 'firing'
    END AS state,  -- pending, firing, acknowledged or resolved.
    a.fired_at,  -- When it passed its limit: in event time, or in wall time for a feed problem.
    a.resolved_at,  -- When it resolved, on the same clock.
    a.resolution,  -- recovered, rebaselined, withdrawn after a restatement, or expired.
    a.cause,  -- What changed: population, outcomes or data.
    a.since,  -- When the change appears to have begun.
    a.loans,  -- The loans that the finding rests on.
    a.value,  -- The figure when it fired.
    a.alert_limit,  -- The limit that it passed.
    a.message,  -- The finding in plain words.
    a.raised_at,  -- When it was stored, in wall time.
    a.confirmed_at,  -- When it had lasted the model's min_duration; null if it has not, or never did.
    a.acknowledged_at,  -- When someone took it on, in wall time.
    a.acknowledged_by,  -- Who did.
    (
        SELECT max(s.expires_at) FROM coverwatch.silences s
        WHERE s.expires_at > now() AND a.resolved_at IS NULL
            AND coverwatch.matches(s.match, m.name, a.segment, a.signal, a.variable, a.severity)
    ) AS silenced_until  -- When the last silence that covers it ends.
FROM coverwatch.models m
JOIN coverwatch.alerts a ON a.model_id = m.id;

-- One row per step in an alert's life, and per thing that someone did.
CREATE VIEW monitoring.activity AS
SELECT
    step.at,  -- When: an alert's own steps are on its clock, and people's in wall time.
    step.actor,  -- coverwatch, the settings, a system user, or the name of an HTTP token.
    step.action,  -- pending, firing, resolved, acknowledged, unacknowledged, silenced, unsilenced, subscribed, unsubscribed, retried, granted or revoked.
    m.name AS model,  -- The alert's model.
    step.alert_id,  -- The alert, if it concerns one.
    step.silence_id,  -- The silence, if it concerns one.
    step.subscription_id,  -- The subscription, if it concerns one.
    step.note  -- The reason or comment that was given.
FROM (
    SELECT at, actor, action, alert_id, silence_id, subscription_id, note FROM coverwatch.actions
    UNION ALL
    SELECT own.at, 'coverwatch', own.action, id, NULL, NULL, own.note
    FROM coverwatch.alerts, LATERAL (
        VALUES (nullif(fired_at, confirmed_at), 'pending', NULL), (confirmed_at, 'firing', NULL),
            (resolved_at, 'resolved', resolution)
    ) own (at, action, note)
    WHERE own.at IS NOT NULL
) step
LEFT JOIN coverwatch.alerts a ON a.id = step.alert_id
LEFT JOIN coverwatch.models m ON m.id = a.model_id;

-- One row per silence, past or in force.
CREATE VIEW monitoring.silences AS
SELECT
    s.id,  -- The silence's number.
    s.match,  -- The patterns that an alert must match.
    s.reason,  -- Why it was made.
    s.created_by,  -- Who made it.
    s.created_at,  -- When.
    s.expires_at,  -- When it ends, or was ended.
    s.expires_at > now() AS active  -- Whether it is in force.
FROM coverwatch.silences s;

-- One row per subscription in force.
CREATE VIEW monitoring.subscriptions AS
SELECT
    s.id,  -- The subscription's number.
    s.name,  -- Its key in the settings, if it is declared there.
    s.origin,  -- settings, command or http.
    s.channel,  -- webhook, apprise, alertmanager, kafka or pgnotify.
    s.destination,  -- As much of its URL as is no secret.
    s.match,  -- The patterns that an alert must match.
    s.remind_every,  -- How often it is reminded of alerts that nobody has acknowledged.
    s.follow_up_after,  -- How long further news of a known cause is gathered.
    s.created_at  -- When it was added.
FROM coverwatch.subscriptions s
WHERE s.removed_at IS NULL;

-- One row per message in the outbox, past or pending.
CREATE VIEW monitoring.notifications AS
SELECT
    n.id,  -- The notification's number.
    n.webhook_id,  -- The id that the receiver sees, the same on every attempt.
    n.subscription_id,  -- The subscription.
    m.name AS model,  -- The model's name.
    n.event,  -- firing, reminder, resolved or report.
    ARRAY(SELECT alert_id FROM coverwatch.notified_alerts WHERE notification_id = n.id ORDER BY rank)
        AS alert_ids,  -- Its alerts, the most telling first.
    n.state,  -- pending, delivered, failed, or cancelled: with its subscription, or as overtaken by later news.
    n.attempts,  -- Attempts so far.
    n.last_error,  -- Why the last attempt failed.
    n.created_at,  -- When it entered the outbox.
    n.delivered_at  -- When the receiver accepted it.
FROM coverwatch.notifications n
JOIN coverwatch.models m ON m.id = n.model_id;
