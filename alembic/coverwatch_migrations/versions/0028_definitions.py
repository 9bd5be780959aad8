"""Which texts of the views and functions the database has."""

from coverwatch_migrations.scripts import run_script

revision = "0028"
down_revision = "0027"


def upgrade() -> None:
    run_script(__file__)
