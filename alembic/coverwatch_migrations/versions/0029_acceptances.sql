ALTER TABLE coverwatch.incidents ADD defaults bigint, ADD expected_defaults float8, ADD measured_at timestamptz;

-- When a stored alert took on a severity other than the one that it was stored with, on the model's clock.
ALTER TABLE coverwatch.alerts ADD severity_since timestamptz;

-- A person took an incident's change as the new normal. The engine reads those that have not been undone.
CREATE TABLE coverwatch.acceptances (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    model_id integer NOT NULL REFERENCES coverwatch.models,
    incident_id bigint NOT NULL REFERENCES coverwatch.incidents,
    valid_from timestamptz NOT NULL,
    segment text COLLATE "C" NOT NULL,
    alerts jsonb NOT NULL,
    title text NOT NULL,
    reason text NOT NULL,
    accepted_by text NOT NULL,
    accepted_at timestamptz NOT NULL,
    undone_by text,
    undone_at timestamptz
);
CREATE UNIQUE INDEX one_acceptance_in_force ON coverwatch.acceptances (incident_id, valid_from) WHERE undone_at IS NULL;

-- These let alerts be settled without reading the incidents that can no longer change.
ALTER TABLE coverwatch.models ADD alerts_settled_to timestamptz;
ALTER TABLE coverwatch.incidents ADD episodes jsonb NOT NULL DEFAULT '[]', ADD active_until timestamptz;
DROP INDEX coverwatch.incidents_by_model;
CREATE INDEX incidents_by_model ON coverwatch.incidents (model_id, active_until);

-- What the incident was when its latest diagnosis was begun, and whether that is finished.
ALTER TABLE coverwatch.incident_diagnoses ADD basis text NOT NULL DEFAULT '', ADD is_finished boolean NOT NULL DEFAULT false;

-- This release finds, grades and groups the past anew, which is no news.
UPDATE coverwatch.models SET upgrade_clock = clock, upgraded_at = now(), alerts_due = true WHERE clock IS NOT NULL;

-- An incident whose open alerts were acknowledged one by one stays acknowledged when this release adds alerts to it.
UPDATE coverwatch.incidents i SET (acknowledged_at, acknowledged_by) = (last.acknowledged_at, last.acknowledged_by)
FROM (
    SELECT DISTINCT ON (incident_id) incident_id, acknowledged_at, acknowledged_by FROM coverwatch.alerts
    WHERE resolved_at IS NULL AND confirmed_at IS NOT NULL ORDER BY incident_id, acknowledged_at DESC NULLS FIRST
) last
WHERE last.incident_id = i.id AND i.acknowledged_at IS NULL AND last.acknowledged_at IS NOT NULL;
