"""Running the SQL files that lie beside the revisions."""

from pathlib import Path

from alembic import op

from coverwatch_migrations.sql_files import read_sql


def run_script(revision_file: str) -> None:
    """Run the revision's `.sql` file."""
    script = read_sql(Path(revision_file).with_suffix(".sql"))
    op.get_bind().execution_options(no_parameters=True).exec_driver_sql(script)
