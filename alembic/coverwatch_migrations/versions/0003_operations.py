"""Watching the feeds, retention and erasure."""

from coverwatch_migrations.scripts import run_script

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    run_script(__file__)
