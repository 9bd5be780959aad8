-- Tells the workers which model a changed row belongs to, or '' if it concerns all. The trigger's arguments name
-- columns whose changes make no work.
CREATE OR REPLACE FUNCTION coverwatch.wake_workers() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    was jsonb := to_jsonb(OLD) - coalesce(TG_ARGV, '{}');
    becomes jsonb := to_jsonb(NEW) - coalesce(TG_ARGV, '{}');
    changed jsonb := coalesce(becomes, was);
BEGIN
    IF was = becomes THEN
        RETURN NULL;
    ELSIF TG_TABLE_NAME = 'models' THEN
        PERFORM pg_notify('coverwatch.work', changed ->> 'name');
    ELSIF changed ? 'model_id' THEN
        PERFORM pg_notify('coverwatch.work', name) FROM coverwatch.models WHERE id = (changed ->> 'model_id')::integer;
    ELSE
        PERFORM pg_notify('coverwatch.work', '');
    END IF;
    RETURN NULL;
END
$$;

DO $$
DECLARE
    watched record;
BEGIN
    FOR watched IN VALUES
        ('models', ''), ('batches', ''), ('intake', ''), ('offsets', ''), ('sources', 'polled_at'), ('alerts', ''),
        ('incidents', ''), ('notifications', ''), ('silences', ''), ('subscriptions', 'refreshed_at')
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER wake_workers AFTER INSERT OR UPDATE OR DELETE ON coverwatch.%I '
            'FOR EACH ROW EXECUTE FUNCTION coverwatch.wake_workers(%s)',
            watched.column1, watched.column2
        );
    END LOOP;
END
$$;
