"""Importing this loads what a daemon would load for itself: its modules, and the compiled kernels."""

import gc
from importlib import import_module

MODULES = (
    "coverwatch.cli",
    "coverwatch.web.application",
    "coverwatch.web.server",
    "coverwatch_storage.db.schema",
    "coverwatch_streaming.daemon.daemon",
    "sqlalchemy.dialects.postgresql.psycopg",
)

gc.set_threshold(200_000, 10, 10)  # as the command line does
for module in MODULES:
    import_module(module)
import_module("coverwatch.simulation.warm_up").warm_up()
gc.freeze()
