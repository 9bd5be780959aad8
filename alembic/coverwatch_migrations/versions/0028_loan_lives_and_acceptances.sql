-- One row: the hash of the files in `definitions/`, as they were last applied.
CREATE TABLE coverwatch.definitions (digest bytea NOT NULL);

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

-- `no_loan` is not_booked or withdrawn, for an applicant who is neither accepted nor declined.
ALTER TABLE coverwatch.scores ADD no_loan text COLLATE "C";
ALTER TABLE coverwatch.score_versions ADD no_loan text COLLATE "C";
DROP INDEX coverwatch.score_versions_distinct;
CREATE UNIQUE INDEX score_versions_distinct ON coverwatch.score_versions (
    model_id, loan_id, scored_at, pd, accepted, hashtextextended(attributes, 0), no_loan
) NULLS NOT DISTINCT;

ALTER TABLE coverwatch.labels
    ADD booked_at timestamptz,
    ADD closed_at timestamptz,
    ADD excluded text COLLATE "C",
    DROP CONSTRAINT labels_model_id_loan_id_observed_at_is_default_defaulted_at_key,
    ADD UNIQUE NULLS NOT DISTINCT (
        model_id, loan_id, observed_at, is_default, defaulted_at, tape_status, value, arrears_at, cured_at, scored_at,
        booked_at, closed_at, excluded
    );
DROP INDEX coverwatch.labels_by_time;
CREATE INDEX labels_by_time ON coverwatch.labels (
    model_id, coalesce(observed_at, greatest(defaulted_at, arrears_at, cured_at, booked_at, closed_at))
) WHERE coalesce(observed_at, greatest(defaulted_at, arrears_at, cured_at, booked_at, closed_at)) IS NOT NULL;
CREATE INDEX exclusions_by_time ON coverwatch.labels (model_id, coalesce(closed_at, observed_at)) WHERE excluded IS NOT NULL;
CREATE INDEX closings ON coverwatch.labels (model_id, closed_at) WHERE closed_at IS NOT NULL;

ALTER TABLE coverwatch.reference_rows ADD no_loan text, ADD excluded text;
ALTER TABLE coverwatch.models ADD booking_window interval;
ALTER TABLE coverwatch.estimates ADD not_booked integer NOT NULL DEFAULT 0, ADD withdrawn integer NOT NULL DEFAULT 0;

CREATE TABLE coverwatch.unbooked (LIKE coverwatch.segments, month_start timestamptz NOT NULL, loans integer NOT NULL);
CREATE INDEX ON coverwatch.unbooked (model_id, at);
CREATE INDEX ON coverwatch.unbooked (model_id, segment, at);

CREATE TABLE coverwatch.endings (
    LIKE coverwatch.segments,
    cohort_start timestamptz NOT NULL,
    repaid_early integer NOT NULL, excluded integer NOT NULL,
    default_ages float8[] NOT NULL, closing_ages float8[] NOT NULL, exclusion_ages float8[] NOT NULL
);
CREATE INDEX ON coverwatch.endings (model_id, at);
CREATE INDEX ON coverwatch.endings (model_id, segment, at);

-- Null unless the setting `weight` named a field when the row was read.
ALTER TABLE coverwatch.reference_rows ADD COLUMN weight double precision;

ALTER TABLE coverwatch.models ADD COLUMN label_rhythm jsonb NOT NULL DEFAULT '{}';
