"""A real MIT Kerberos KDC on loopback, with keytabs for the broker and for the user `monitor`."""

import os
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.support.servers.broker import free_ports
from tests.support.waiting import eventually

REALM = "COVERWATCH.TEST"
PROGRAMS = Path("/usr/sbin")


def is_installed():
    return all((PROGRAMS / name).exists() for name in ("krb5kdc", "kdb5_util", "kadmin.local"))


class Kdc:
    def __init__(self, folder):
        (self._port,) = free_ports(1)
        self.config, self.broker_keytab, self.keytab = (folder / name for name in ("krb5.conf", "kafka.kt", "user.kt"))
        address = f"127.0.0.1:{self._port}"
        self.config.write_text(
            f"[libdefaults]\ndefault_realm = {REALM}\nudp_preference_limit = 1\nrdns = false\n"
            "dns_lookup_kdc = false\ndns_lookup_realm = false\n"
            'dns_canonicalize_hostname = false\nqualify_shortname = ""\n'
            f"[realms]\n{REALM} = {{\nkdc = {address}\nkdc_listen = {address}\nkdc_tcp_listen = {address}\n"
            f"database_name = {folder}/principals\nkey_stash_file = {folder}/stash\n}}\n"
        )
        self._environment = {"PATH": os.defpath, "KRB5_CONFIG": str(self.config), "KRB5_KDC_PROFILE": str(self.config)}

    def __enter__(self):
        self._run("kdb5_util", "create", "-s", "-P", "master")
        for principal, keytab in (("kafka/127.0.0.1", self.broker_keytab), ("monitor", self.keytab)):
            self._run("kadmin.local", "addprinc", "-randkey", principal)
            self._run("kadmin.local", "ktadd", "-k", keytab, principal)
        self._process = subprocess.Popen([PROGRAMS / "krb5kdc", "-n"], env=self._environment)
        eventually(self._listens, "the KDC")
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._port)):
            return True

    def _run(self, program, *arguments):
        subprocess.run([PROGRAMS / program, *arguments], env=self._environment, check=True, capture_output=True)
