"""The ledger, the figures and the alerts."""

from coverwatch_migrations.scripts import run_script

revision = "0001"
down_revision = None


def upgrade() -> None:
    run_script(__file__)
