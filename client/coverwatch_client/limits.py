"""Bounds on one event. They lie far above real use, and keep a bad event from costing much time or memory."""

LARGEST_EVENT_BYTES = 1_048_576
DEEPEST_NESTING = 100
LONGEST_ID = 256
LONGEST_JOINED_ID_BYTES = 2000  # an id is a key in Postgres
LONGEST_TEXT = 1000
