"""Rejections that end, and diagnoses that were started from a page."""

from coverwatch_migrations.scripts import run_script

revision = "0031"
down_revision = "0030"


def upgrade() -> None:
    run_script(__file__)
