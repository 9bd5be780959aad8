"""Running the SQL files that lie beside the revisions."""

import re
from pathlib import Path

from alembic import op

_VIEW = re.compile(r"^-- (?P<comment>.+)\nCREATE (?:OR REPLACE )?VIEW (?P<name>\S+) AS\n(?P<body>(?:.+\n)+)", re.M)
_INCLUDE = re.compile(r"^ *INCLUDE (\S+)$", re.M)
_COLUMN = re.compile(r"(\w+),? +-- (.+)$", re.M)


def run_script(revision_file: str) -> None:
    """Run the revision's `.sql` file. The comments on a view and its columns are stored in the database."""
    script = Path(revision_file).with_suffix(".sql").read_text(encoding="utf-8")
    script = _INCLUDE.sub(lambda line: Path(revision_file).with_name(line[1]).read_text("utf-8").rstrip(), script)
    statements = [script]
    for view in _VIEW.finditer(script):
        statements.append(f"COMMENT ON VIEW {view['name']} IS $c${view['comment']}$c$;")
        for column, comment in _COLUMN.findall(view["body"]):
            statements.append(f'COMMENT ON COLUMN {view["name"]}."{column}" IS $c${comment}$c$;')
    op.get_bind().execution_options(no_parameters=True).exec_driver_sql("\n".join(statements))
