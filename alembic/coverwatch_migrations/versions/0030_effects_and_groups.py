"""The effects of vintage and calendar, characteristic analysis, and incidents on groups that nobody declared."""

from coverwatch_migrations.scripts import run_script

revision = "0030"
down_revision = "0029"


def upgrade() -> None:
    run_script(__file__)
