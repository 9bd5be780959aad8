"""Loans that end without a default, weighted references, notes and acceptances."""

from coverwatch_migrations.scripts import run_script

revision = "0028"
down_revision = "0027"


def upgrade() -> None:
    run_script(__file__)
