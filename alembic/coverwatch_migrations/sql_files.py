"""Reading a file of SQL into the statements to run."""

import re
from pathlib import Path

_VIEW = re.compile(r"^-- (?P<comment>.+)\nCREATE (?:OR REPLACE )?VIEW (?P<name>\S+) AS\n(?P<body>(?:.+\n)+)", re.M)
_INCLUDE = re.compile(r"^ *INCLUDE (\S+)$", re.M)
_COLUMN = re.compile(r"(\w+),? +-- (.+)$", re.M)


def read_sql(file: Path) -> str:
    """Return the file's SQL, with each `INCLUDE` filled in, and statements that store the comments on its views."""
    script = _INCLUDE.sub(lambda line: (file.parent / line[1]).read_text("utf-8").rstrip(), file.read_text("utf-8"))
    statements = [script]
    for view in _VIEW.finditer(script):
        statements.append(f"COMMENT ON VIEW {view['name']} IS $c${view['comment']}$c$;")
        for column, comment in _COLUMN.findall(view["body"]):
            statements.append(f'COMMENT ON COLUMN {view["name"]}."{column}" IS $c${comment}$c$;')
    return "\n".join(statements)
