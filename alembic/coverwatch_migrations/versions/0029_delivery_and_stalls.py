"""The work that waits for each model, notifications for each recipient, and rejections that end."""

from coverwatch_migrations.scripts import run_script

revision = "0029"
down_revision = "0028"


def upgrade() -> None:
    run_script(__file__)
