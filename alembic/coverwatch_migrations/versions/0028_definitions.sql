-- One row: the hash of the files in `definitions/`, as they were last applied.
CREATE TABLE coverwatch.definitions (digest bytea NOT NULL);
