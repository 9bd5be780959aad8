-- Figures up to `frozen_at` are final, because the loans scored before `pruned_before` are gone.
ALTER TABLE coverwatch.models ADD frozen_at timestamptz, ADD pruned_before timestamptz;

-- Only a hash of each erased id is kept, to turn its events away.
CREATE TABLE coverwatch.erased (
    model_id integer NOT NULL REFERENCES coverwatch.models,
    id_hash bytea NOT NULL,
    erased_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, id_hash)
);
ALTER TABLE coverwatch.rejected_events ADD id_hash bytea;

-- What the daemon read from the topics, by minute of wall time, for the last week.
CREATE TABLE coverwatch.intake (
    model_id integer NOT NULL,
    minute timestamptz NOT NULL,
    events bigint NOT NULL,
    rejected bigint NOT NULL,
    label_batches bigint[] NOT NULL,
    updated_at timestamptz NOT NULL,
    PRIMARY KEY (model_id, minute)
);

-- What the workers have seen of each topic. It is shared so that they agree on the alerts about it.
CREATE TABLE coverwatch.feeds (
    model_id integer NOT NULL REFERENCES coverwatch.models,
    feed text NOT NULL,
    topic text NOT NULL,
    reached_at timestamptz NOT NULL DEFAULT now(),
    end_total bigint NOT NULL DEFAULT 0,
    grew_at timestamptz NOT NULL DEFAULT now(),
    -- When an event last passed the model's `where`, if it has one.
    matched_at timestamptz NOT NULL DEFAULT now(),
    unread bigint NOT NULL DEFAULT 0,
    -- The ends of the partitions at `marked_at`, kept until they have been read.
    marks jsonb NOT NULL DEFAULT '[]',
    marked_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, feed)
);

-- One row per model.
CREATE OR REPLACE VIEW monitoring.models AS
SELECT
    m.name AS model,
    m.clock,
    m.computed_to,
    m.judged_until,
    m.stale <> '[]' AS restating,
    m.settings,
    m.fingerprint,
    m.frozen_at,  -- Figures up to this time are final, as retention has removed loans behind them.
    m.pruned_before,  -- Loans scored before this time have been removed.
    (SELECT count(*) FROM coverwatch.erased WHERE model_id = m.id) AS erased_ids  -- Ids erased on request.
FROM coverwatch.models m;

-- One row per model and topic that the daemon reads.
CREATE VIEW monitoring.feeds AS
SELECT
    m.name AS model,  -- The model's name.
    f.feed,  -- scores or labels.
    f.topic,  -- The topic.
    f.unread,  -- Offsets not yet in the ledger.
    f.grew_at AS last_event_at,  -- When the topic was last seen to grow, in wall time.
    f.reached_at  -- When a worker last reached it.
FROM coverwatch.models m
JOIN coverwatch.feeds f ON f.model_id = m.id;
