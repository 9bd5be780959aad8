"""What a reference file was read from."""

from coverwatch_migrations.scripts import run_script

revision = "0027"
down_revision = "0026"


def upgrade() -> None:
    run_script(__file__)
