CREATE TABLE coverwatch.sources (
    model_id integer NOT NULL REFERENCES coverwatch.models,
    feed text NOT NULL,
    name text NOT NULL,
    position jsonb NOT NULL DEFAULT '{}',
    is_complete boolean NOT NULL DEFAULT false,
    complete_to timestamptz,
    polled_at timestamptz,
    problem text,
    PRIMARY KEY (model_id, feed)
);
