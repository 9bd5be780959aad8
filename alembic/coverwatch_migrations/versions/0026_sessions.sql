-- Browsers that are signed in. Neither a cookie nor a token can be worked out from a digest.
CREATE TABLE coverwatch.sessions (digest bytea PRIMARY KEY, expires_at timestamptz NOT NULL);

COMMENT ON COLUMN monitoring.activity.actor IS
    'coverwatch, the settings, a system user, the name of an HTTP token, or a user whom the sign-on proxy named.';
