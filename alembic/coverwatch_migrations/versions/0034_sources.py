"""How far each query and folder has been read."""

from coverwatch_migrations.scripts import run_script

revision = "0034"
down_revision = "0033"


def upgrade() -> None:
    run_script(__file__)
