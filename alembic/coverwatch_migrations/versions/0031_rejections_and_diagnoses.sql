ALTER TABLE coverwatch.rejected_events
    -- A score's `scored_at` or a label's `observed_at`, if that much could be read.
    ADD event_at timestamptz,
    -- Of a file's row alone, without its place, so that it is stored once however many exports hold it.
    ADD row_digest bytea,
    ADD dismissed_at timestamptz,
    ADD UNIQUE (model_id, row_digest);
CREATE INDEX rejections_by_loan ON coverwatch.rejected_events (model_id, feed, id_hash) WHERE id_hash IS NOT NULL;

-- The latest diagnosis of an alert or an incident that was started from its page.
CREATE TABLE coverwatch.diagnosis_runs (
    kind text NOT NULL,
    number bigint NOT NULL,
    started_at timestamptz NOT NULL,
    running_until timestamptz NOT NULL,
    problem text,
    PRIMARY KEY (kind, number)
);

CREATE INDEX rejections_listed ON coverwatch.rejected_events (model_id, id) WHERE dismissed_at IS NULL;
