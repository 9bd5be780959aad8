"""Posting JSON, signed as the Standard Webhooks specification says."""

import base64
import hmac
import time

import httpx

from coverwatch_monitor.errors import UsageError
from coverwatch_streaming.delivery.channels.errors import TIMEOUT_SECONDS, Failure, proxy_refusal, refusal
from coverwatch_streaming.delivery.messages import OutgoingMessage
from coverwatch_streaming.delivery.settings import signing_key
from coverwatch_streaming.network import Network


def send_webhook(network: Network, url: str, secret: str | None, message: OutgoingMessage) -> Failure | None:
    payload, timestamp = message.payload(), str(int(time.time()))
    headers = {"webhook-id": message.id, "webhook-timestamp": timestamp}
    if secret is not None:
        signature = hmac.digest(signing_key(secret), f"{message.id}.{timestamp}.".encode() + payload, "sha256")
        headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
    return post(network, httpx.URL(url), payload, headers)


def post(network: Network, url: httpx.URL, payload: bytes, headers: dict[str, str]) -> Failure | None:
    """Post JSON, and return a failure unless the answer is 2xx. A redirect, as to a login page, is not followed."""
    answer = _request(network, "POST", url, payload, {"content-type": "application/json", **headers})
    if isinstance(answer, Failure):
        return answer
    status = answer.status_code
    return None if answer.is_success else refusal(f"the receiver answered {status}", status, answer.headers)


def probe_host(network: Network, url: httpx.URL) -> Failure | None:
    """Return a failure unless the URL's host answers at all. Its path is left out, since asking for that may act."""
    answer = _request(network, "HEAD", httpx.URL(scheme=url.scheme, netloc=url.netloc, path="/"), None, {})
    return answer if isinstance(answer, Failure) else None


def _request(
    network: Network, method: str, url: httpx.URL, payload: bytes | None, headers: dict[str, str]
) -> httpx.Response | Failure:
    try:
        with (
            network.client(str(url), TIMEOUT_SECONDS) as client,
            client.stream(method, url, content=payload, headers={"user-agent": "coverwatch", **headers}) as answer,
        ):
            return proxy_refusal(network, str(url), answer.status_code, answer.headers) or answer
    except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
        return Failure(f"could not connect to the receiver: {network.explain(error, str(url))}")
    except httpx.TimeoutException:
        return Failure(f"the receiver did not answer within {TIMEOUT_SECONDS} seconds")
    except httpx.HTTPError as error:
        return Failure(f"the connection to the receiver failed ({type(error).__name__})")
    except UsageError as error:
        return Failure(str(error))
