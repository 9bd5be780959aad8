"""Subscriptions, silences, the outbox, and the record of who did what."""

from coverwatch_migrations.scripts import run_script

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    run_script(__file__)
