"""The tables' columns, defaults, keys and indexes. The migrations create them, and also hold their checks."""

from coverwatch_storage.db.schema.alerting_tables import *  # noqa: F403
from coverwatch_storage.db.schema.ledger_tables import *  # noqa: F403
from coverwatch_storage.db.schema.model_tables import *  # noqa: F403
from coverwatch_storage.db.schema.result_tables import *  # noqa: F403
from coverwatch_storage.db.schema.review_tables import *  # noqa: F403
from coverwatch_storage.db.schema.state_tables import *  # noqa: F403
