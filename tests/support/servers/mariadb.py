"""A real MariaDB server on loopback, as a lender's database."""

import getpass
import shutil
import socket
import subprocess

import pymysql

from tests.support.requirements import unavailable
from tests.support.waiting import eventually

PASSWORD = "servicing-secret-71c4"


class MariaDB:
    def __init__(self, folder):
        self._program = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin")
        if self._program is None:
            unavailable("MariaDB is not installed: install mariadb-server-core and mariadb-client-core")
        self._folder, self._process = folder, None
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"mariadb+pymysql://lender:{PASSWORD}@127.0.0.1:{self.port}/servicing"
        self._options = ["--no-defaults", f"--datadir={folder / 'data'}", f"--user={getpass.getuser()}"]
        self._options += ["--innodb-log-file-size=8M", "--innodb-buffer-pool-size=32M"]

    def __enter__(self):
        subprocess.run(["mariadb-install-db", *self._options, "--skip-test-db"], check=True, capture_output=True)
        (self._folder / "init.sql").write_text(
            "CREATE DATABASE IF NOT EXISTS servicing;\n"
            f"GRANT ALL ON servicing.* TO lender@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
        )
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        options = [f"--port={self.port}", "--bind-address=127.0.0.1", "--skip-name-resolve", "--socket=server.sock"]
        with (self._folder / "log").open("ab") as log:
            command = [self._program, *self._options, *options, f"--init-file={self._folder / 'init.sql'}"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        eventually(self._answers, lambda: "MariaDB:\n" + (self._folder / "log").read_text())

    def kill(self):
        self._process.kill()
        self._process.wait()

    def _answers(self):
        try:
            pymysql.connect(host="127.0.0.1", port=self.port, user="lender", password=PASSWORD).close()
        except pymysql.OperationalError:
            return False
        return True
