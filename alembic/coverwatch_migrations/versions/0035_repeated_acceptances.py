"""An incident can be accepted more than once at one instant of the model's clock."""

from coverwatch_migrations.scripts import run_script

revision = "0035"
down_revision = "0034"


def upgrade() -> None:
    run_script(__file__)
