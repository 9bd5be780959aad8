"""What every TLS client shares: which certificates it accepts, and how it explains a refusal."""

import ssl
from collections.abc import Iterator

from .errors import UsageError

# OpenSSL's words for a chain that leads to no trusted authority.
_UNKNOWN_ISSUER = ("unable to get", "unable to verify", "self-signed", "self signed")


def with_usual_rules(context: ssl.SSLContext) -> ssl.SSLContext:
    """Make a context accept the same certificates on every version of Python, and return it.

    Before 3.13, Python trusts an issuing authority only along with its root. From 3.13, it refuses an authority that
    declares no key usage, as many private ones do. Signatures, dates and host names are checked either way.
    """
    context.verify_flags = (context.verify_flags | ssl.VERIFY_X509_PARTIAL_CHAIN) & ~ssl.VERIFY_X509_STRICT
    return context


def add_authorities(context: ssl.SSLContext, ca_file: str, setting: str) -> ssl.SSLContext:
    """Make a context trust the authorities in the file that a setting names, and return it."""
    try:
        context.load_verify_locations(ca_file)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise UsageError(f"cannot load {setting}: {cause}. Give the path of a readable PEM file.") from None
    return context


def why_refused(reason: str, setting: str, *, is_set: bool) -> str:
    """Return why a server's certificate was refused, and the remedy. `setting` is the one that names authorities."""
    if "mismatch" in reason:
        return "its certificate is for another host: use the name that it carries"
    if "expired" in reason or "not yet valid" in reason:
        remedy = "renew whichever of it and its authority's is out of date, or correct this machine's clock"
    elif not any(words in reason for words in _UNKNOWN_ISSUER):
        remedy = "have it, or its authority's, issued again without that fault"
    elif is_set:
        remedy = f"{setting} lacks the authority that issued it, so add that to the file"
    else:
        remedy = f"set {setting} to its authority"
    return f"its certificate is not trusted ({reason}): {remedy}"


def refused_certificate(error: BaseException) -> str | None:
    """Return OpenSSL's reason, if the error comes from refusing a server's certificate."""
    return next((one.verify_message for one in causes(error) if isinstance(one, ssl.SSLCertVerificationError)), None)


def causes(error: BaseException) -> Iterator[BaseException]:
    """Yield an error and all that it wraps, outermost first."""
    found = [error]
    for cause in found:  # which grows meanwhile
        yield cause
        inner = cause.__cause__, cause.__context__, *cause.args
        found += [one for one in inner if isinstance(one, BaseException) and one not in found]
