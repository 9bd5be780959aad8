"""Private certificate authorities, and certificates from them."""

import ssl
import subprocess

_NEW = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
SIGNS = "keyUsage=keyCertSign"


def issue(folder, name, *extensions, by=None):
    """Write NAME.key and NAME.pem, and return the second. It is an authority's unless the extensions say otherwise."""
    command = [*_NEW, "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    command += ["-CA", f"{by}.pem", "-CAkey", f"{by}.key"] if by else []
    for extension in extensions:
        command += ["-addext", extension]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem"


def server_context(folder, authority, *hosts):
    """The TLS context of a server on loopback that also goes by these names."""
    names = ",".join(["IP:127.0.0.1", *(f"DNS:{host}" for host in hosts)])
    certificate = issue(folder, "server", f"subjectAltName={names}", "basicConstraints=CA:FALSE", by=authority)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, folder / "server.key")
    return context


def private_authority(folder, *hosts):
    """The authority's file, and the `server_context` of a certificate from it."""
    return issue(folder, "ca", SIGNS), server_context(folder, "ca", *hosts)
