-- It has no foreign key, so that nothing that holds a model's row can keep a stall from being noticed.
CREATE TABLE coverwatch.pending_work (
    model_id integer NOT NULL,
    kind text NOT NULL,
    mark text NOT NULL,
    waited_seconds double precision NOT NULL DEFAULT 0,
    checked_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (model_id, kind)
);

CREATE INDEX incidents_open ON coverwatch.incidents (model_id) WHERE resolved_at IS NULL;
CREATE INDEX restatements_by_start ON coverwatch.restatements (model_id, started_at);
