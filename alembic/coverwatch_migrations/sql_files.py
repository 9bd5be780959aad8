"""Reading a file of SQL into the statements to run."""

import re
from pathlib import Path

_VIEW = re.compile(r"^-- (?P<comment>.+)\nCREATE (?:OR REPLACE )?VIEW (?P<name>\S+) AS\n(?P<body>(?:.+\n)+)", re.M)
_INCLUDE = re.compile(r"^ *INCLUDE (\S+)$", re.M)
_COLUMN = re.compile(r"(\w+),? +-- (.+)$", re.M)


def read_sql(file: Path) -> str:
    """Return the file's SQL, with each `INCLUDE` filled in, and statements that store the comments on its views."""
    script = _filled_in(file)
    statements = [script]
    for view in _VIEW.finditer(script):
        statements.append(f"COMMENT ON VIEW {view['name']} IS $c${view['comment']}$c$;")
        for column, comment in _COLUMN.findall(view["body"]):
            statements.append(f'COMMENT ON COLUMN {view["name"]}."{column}" IS $c${comment}$c$;')
    return "\n".join(statements)


def _filled_in(file: Path) -> str:
    return _INCLUDE.sub(lambda line: _filled_in(file.parent / line[1]).rstrip(), file.read_text("utf-8"))
