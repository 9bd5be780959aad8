"""Notifications for each recipient, and what lets old ones be pruned."""

from coverwatch_migrations.scripts import run_script

revision = "0030"
down_revision = "0029"


def upgrade() -> None:
    run_script(__file__)
