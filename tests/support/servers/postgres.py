"""A real Postgres server for tests, used through a role that is no superuser.

It is the system's oldest supported server where one is installed, so that the SQL meets an ordinary
Postgres as well as the embedded one.
"""

import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path
from urllib.parse import quote

import psycopg

from coverwatch_storage.db.embedded.account import make_server_folder, process_options
from coverwatch_storage.db.embedded.binaries import runnable_programs

PASSWORD = "database-secret-7f3a"
READER = "test-reader"  # the name of the connections that a `Project` keeps, and opens again if they end
_MEMORY, _MEMORY_NEEDED = Path("/dev/shm"), 4 * 2**30
# A session takes memory in large pages and keeps it. If not, it gives it back after each plan, and faults it in again.
_MALLOC = {"hugetlb": 1, "top_pad": 4 * 2**20, "mmap_threshold": 32 * 2**20, "trim_threshold": 256 * 2**20}


def _memory_folder():
    """A folder in memory, if there is room. A disk's file system spends long on the 600 files of each new database."""
    return _MEMORY if _MEMORY.is_dir() and shutil.disk_usage(_MEMORY).free > _MEMORY_NEEDED else None


class Postgres:
    def __init__(self, options="-c fsync=off -c full_page_writes=off -c jit=off", *, in_memory=False):
        self._options = options
        self._folder = Path(tempfile.mkdtemp(prefix="coverwatch-test-pg-"))
        self._folder.chmod(0o755)
        self._home = self._folder / "home"
        place = _memory_folder() if in_memory else None
        self._data_parent = Path(tempfile.mkdtemp(prefix="coverwatch-test-pg-", dir=place))
        self._data_parent.chmod(0o755)
        self._data = self._data_parent / "data"
        installed = [path for path in Path("/usr/lib/postgresql").glob("*/bin/initdb") if float(path.parts[4]) >= 15]
        self.programs = min(installed).parent if installed else runnable_programs(self._folder / "programs")

    def __enter__(self):
        make_server_folder(self._home)
        make_server_folder(self._data)
        self._run("initdb", "-D", self._data, "-U", "admin", "-E", "UTF8", "--locale=C", "--auth=trust", "--no-sync")
        self.start()
        self.administer(f"CREATE ROLE monitor LOGIN PASSWORD '{PASSWORD}'")
        return self

    def __exit__(self, *exception):
        try:
            if (self._data / "postmaster.pid").exists():
                self.stop()
        finally:
            shutil.rmtree(self._folder)
            shutil.rmtree(self._data_parent)

    def start(self):
        options = f"-c listen_addresses='' -k {self._home} {self._options}"
        self._run("pg_ctl", "start", "-D", self._data, "-l", "server.log", "-o", options)

    def stop(self):
        """As abruptly as a crash: the next start recovers from the log."""
        self._run("pg_ctl", "stop", "-D", self._data, "-m", "immediate")

    def url(self, database, user=f"monitor:{PASSWORD}"):
        return f"postgresql://{user}@/{database}?host={quote(str(self._home), safe='')}"

    def administer(self, *statements):
        with psycopg.connect(self.url("postgres", "admin"), autocommit=True) as connection:
            for statement in statements:
                connection.execute(statement)

    def require_passwords(self, database):
        """For this database alone. The server takes a moment to notice."""
        rules = self._data / "pg_hba.conf"
        rules.write_text(f"local {database} all scram-sha-256\n{rules.read_text()}")
        self.administer("SELECT pg_reload_conf()")

    def create_database(self, template="template1", name=None):
        name = name or f"test_{uuid.uuid4().hex[:12]}"
        readers = f"pg_stat_activity WHERE (datname, application_name) = ('{template}', '{READER}')"
        self.administer(
            f"SELECT pg_terminate_backend(pid) FROM {readers}",  # a database in use cannot be copied
            f"CREATE DATABASE {name} OWNER monitor TEMPLATE {template} STRATEGY FILE_COPY",
        )
        return name

    def drop_database(self, name):
        self.administer(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")

    def dump(self, name, path):
        subprocess.run([self.programs / "pg_dump", "--format=custom", "--file", path, self.url(name)], check=True)

    def restore(self, name, path):
        """Under the feet of whoever is connected."""
        restored = self.create_database()
        subprocess.run([self.programs / "pg_restore", "--dbname", self.url(restored), path], check=True)
        self.drop_database(name)
        self.administer(f"ALTER DATABASE {restored} RENAME TO {name}")

    def restore_part(self, name, path, *options):
        """Into the database as it is."""
        subprocess.run([self.programs / "pg_restore", *options, "--dbname", self.url(name), path], check=True)

    def _run(self, program, *arguments):
        options = process_options() | {"cwd": self._home, "stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        options["env"]["GLIBC_TUNABLES"] = ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC.items())
        subprocess.run([self.programs / program, *arguments], check=True, **options)
