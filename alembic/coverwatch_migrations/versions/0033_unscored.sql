CREATE TABLE coverwatch.unscored (
    model_id integer NOT NULL,
    loan_id text COLLATE "C" NOT NULL,
    scored_at timestamptz NOT NULL,
    PRIMARY KEY (model_id, loan_id, scored_at)
);
