"""Monitoring plans, overrides, further backtests, and the record of reviews."""

from coverwatch_migrations.scripts import run_script

revision = "0032"
down_revision = "0031"


def upgrade() -> None:
    run_script(__file__)
