"""The present text of each view and function. They are applied after the tables' migrations."""

import hashlib
import re
from graphlib import TopologicalSorter
from pathlib import Path

from coverwatch_migrations.sql_files import read_sql

FOLDER = Path(__file__).parent
_SCHEMAS = {"functions": "coverwatch", "views": "monitoring"}
_COMMENT = re.compile(r"--.*|\$c\$.*\$c\$")
_QUALIFIED_NAME = re.compile(r"\b(?:coverwatch|monitoring)\.\w+")


def read() -> dict[str, str]:
    """Return the SQL of each view and function, by its qualified name."""
    return {
        f"{schema}.{file.stem}": read_sql(file)
        for kind, schema in _SCHEMAS.items()
        for file in sorted((FOLDER / kind).glob("*.sql"))
    }


def digest(texts: dict[str, str]) -> bytes:
    """Return a hash that changes with any of the texts."""
    return hashlib.sha256("\n".join(texts.values()).encode()).digest()


def script(texts: dict[str, str]) -> str:
    """Return the texts as one script, in which each comes after those that it uses."""
    uses = {
        name: [used for used in _QUALIFIED_NAME.findall(_COMMENT.sub("", text)) if used in texts and used != name]
        for name, text in texts.items()
    }
    return "\n".join(texts[name] for name in TopologicalSorter(uses).static_order())
