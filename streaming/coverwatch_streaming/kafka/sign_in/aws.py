"""AWS_MSK_IAM: signing in to Amazon MSK with the credentials that AWS's SDK finds."""

import os
import re
import threading
from functools import cache
from typing import Any

from kafka.net.sasl import register_sasl_mechanism
from kafka.net.sasl.msk import AwsMskIamClient, SaslMechanismAwsMskIam

from coverwatch_monitor.errors import TransientError, UsageError

_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z\d-]+)\.amazonaws\.com(?:\.cn)?\.?$", re.IGNORECASE)
_session_lock = threading.Lock()


class MskIam(SaslMechanismAwsMskIam):  # type: ignore[misc]
    """The library's mechanism, but with cached credentials, and signing for the broker's own region."""

    def auth_bytes(self) -> bytes:
        return signed_request(self.host)


def prepare(host: str) -> None:
    """Raise an error that names what is missing, unless a request to this broker can be signed."""
    signed_request(host)
    register_sasl_mechanism("AWS_MSK_IAM", MskIam, overwrite=True)


def signed_request(host: str) -> bytes:
    """Return the message that signs in to a broker."""
    session = _session()
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        with _session_lock:
            named = _REGION_IN_HOST.search(host)
            region = named[1] if named else os.environ.get("AWS_REGION") or session.get_config_variable("region")
            found = session.get_credentials()
        keys = found and found.get_frozen_credentials()
    except (BotoCoreError, ClientError, OSError) as error:
        raise TransientError(f"AWS gave no credentials for Kafka: {error}") from None
    if not keys:
        raise TransientError("no AWS credentials were found for Kafka: give the process a role, or set AWS_PROFILE")
    if not region:
        raise UsageError(f"the name {host} does not show the cluster's AWS region: set AWS_REGION")
    return bytes(AwsMskIamClient(host, keys.access_key, keys.secret_key, region, keys.token).first_message())


@cache
def _session() -> Any:
    """Return the one session, which renews a role's credentials before they expire."""
    try:
        from botocore.session import Session
    except ImportError:
        raise UsageError("sasl_mechanism AWS_MSK_IAM needs an extra: pip install 'coverwatch[msk]'") from None
    return Session()
