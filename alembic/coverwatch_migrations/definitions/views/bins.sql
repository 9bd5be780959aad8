-- One row per bin of each segment and variable: what PSI is measured against.
CREATE OR REPLACE VIEW monitoring.bins AS
SELECT
    m.name AS model,  -- The model's name.
    b.segment,  -- The segment.
    b.variable,  -- pd or a feature.
    b.valid_from,  -- The bins apply to periods from this time.
    bin.position::integer AS position,  -- The bins' order.
    bin.label AS bin,  -- A range, a category, (missing), (unseen) or (rare).
    b.edges[bin.position - 4] AS above,  -- A range holds the numbers above this; null if it is open below.
    b.edges[bin.position - 3] AS up_to,  -- A range holds the numbers up to and including this; null if it is open above.
    bin.count::integer AS reference_count  -- Reference rows in the bin.
FROM coverwatch.models m
JOIN coverwatch.bins b ON b.model_id = m.id
CROSS JOIN unnest(b.labels, b.reference_counts) WITH ORDINALITY bin (label, count, position);
