"""Adjustments, the proofs of fixes, and losses."""

from coverwatch_migrations.scripts import run_script

revision = "0031"
down_revision = "0030"


def upgrade() -> None:
    run_script(__file__)
