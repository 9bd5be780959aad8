"""GSSAPI: signing in with the Kerberos ticket or keytab that the system's library finds."""

from coverwatch_monitor.errors import TransientError, UsageError


def prepare() -> None:
    """Raise an error that names what is missing, unless the process has a valid ticket or can get one."""
    try:
        import gssapi
    except (ImportError, OSError):
        raise UsageError("sasl_mechanism GSSAPI needs an extra: pip install 'coverwatch[kerberos]'") from None
    try:
        gssapi.Credentials(usage="initiate", mechs=[gssapi.MechType.kerberos]).inquire()
    except gssapi.exceptions.GSSError as error:
        cause = "; ".join(error.get_all_statuses(error.min_code, False))
        raise TransientError(
            f"there is no Kerberos ticket for Kafka ({cause}): name a keytab in KRB5_CLIENT_KTNAME, or run kinit"
        ) from None
