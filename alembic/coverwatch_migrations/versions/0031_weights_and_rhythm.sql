-- Null unless the setting `weight` named a field when the row was read.
ALTER TABLE coverwatch.reference_rows ADD COLUMN weight double precision;

ALTER TABLE coverwatch.models ADD COLUMN label_rhythm jsonb NOT NULL DEFAULT '{}';
