"""The weights of a reference's rows, and the rhythm in which labels arrive."""

from coverwatch_migrations.scripts import run_script

revision = "0031"
down_revision = "0030"


def upgrade() -> None:
    run_script(__file__)
