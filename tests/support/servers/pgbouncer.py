"""A real PgBouncer in front of the tests' Postgres, on a private socket."""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from psycopg.conninfo import conninfo_to_dict

from coverwatch_storage.db.embedded.account import make_server_folder, process_options
from tests.support.requirements import unavailable
from tests.support.waiting import eventually

PROGRAM = Path("/usr/sbin/pgbouncer")


@contextmanager
def pgbouncer(url, **settings):
    """Yields the URL of the same database through the pooler."""
    if not PROGRAM.exists():
        unavailable("PgBouncer is not installed: apt-get install pgbouncer")
    server = conninfo_to_dict(url)
    with tempfile.TemporaryDirectory(prefix="coverwatch-pooler-") as parent:
        Path(parent).chmod(0o755)
        make_server_folder(folder := Path(parent) / "socket")
        settings |= {"unix_socket_dir": folder, "auth_type": "any"}
        config = folder / "pgbouncer.ini"
        config.write_text(
            f"[databases]\npooled = host={server['host']} dbname={server['dbname']} user={server['user']}\n"
            + "[pgbouncer]\n"
            + "".join(f"{key} = {value}\n" for key, value in settings.items())
        )
        config.chmod(0o644)
        process = subprocess.Popen([PROGRAM, "-q", config], **process_options())
        try:
            eventually(lambda: process.poll() is not None or (folder / ".s.PGSQL.6432").exists(), "PgBouncer")
            yield f"postgresql://{server['user']}@/pooled?host={quote(str(folder), safe='')}&port=6432"
        finally:
            process.kill()
            process.wait()
