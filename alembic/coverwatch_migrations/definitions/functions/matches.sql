-- Every key of `match` must fit one of its patterns, in which * is any text and \* is a star.
CREATE OR REPLACE FUNCTION coverwatch.matches(match jsonb, model text, segment text, signal text, variable text, severity text)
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
