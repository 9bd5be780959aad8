"""Applicants whom the model gave no score."""

from coverwatch_migrations.scripts import run_script

revision = "0033"
down_revision = "0032"


def upgrade() -> None:
    run_script(__file__)
