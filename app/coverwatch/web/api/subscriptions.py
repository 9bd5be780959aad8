"""Subscriptions and their deliveries."""

from fastapi import APIRouter, HTTPException
from pydantic import Field

from coverwatch.services.delivery import send_due, sender_for
from coverwatch.web.api.common import Body, Number
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch_storage.alerting import outbox
from coverwatch_storage.alerting.subscriptions import find_subscription, remove_subscription, subscriptions
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_streaming.delivery.destinations import is_allowed
from coverwatch_streaming.delivery.settings import SubscriptionSettings, subscribe

router = APIRouter(tags=["Subscriptions"], prefix="/subscriptions")


class NewSubscription(Body):
    """A subscription to add: where to send which alerts."""

    url: str = Field(description="It must fit an entry of `http.allowed_destinations`.")
    match: dict[str, str | list[str]] = Field(default_factory=dict)
    secret: str | None = Field(None, description="A webhook's signing secret. Else one is made, and returned once.")
    remind_every: str | None = None
    follow_up_after: str | None = None


@router.get("")
def list_subscriptions(services: ServicesOf) -> list[Record]:
    return alert_queries.subscriptions(services.database).records


@router.post("", status_code=201)
def add(services: ServicesOf, audit: AdminAudit, body: NewSubscription) -> Record:
    allowed = services.config.http.allowed_destinations
    # Check the URL before Apprise sees it, since its options can make it read a file.
    is_plain = body.url.startswith(("http://", "https://", "alertmanager"))
    new = None
    if is_allowed(body.url, "webhook" if is_plain else "apprise", allowed):
        new = SubscriptionSettings(**body.model_dump()).checked("http")
    if new is None or not is_allowed(new.url, new.channel, allowed):
        raise HTTPException(403, "that destination is not allowed: an operator can add it to http.allowed_destinations")
    with services.database.transaction() as connection:
        known = {found.id for found in subscriptions(connection)}
        new = subscribe(connection, audit, new)
    made = new.secret is not None and body.secret is None and new.id not in known
    return {"id": new.id, "destination": new.destination, **({"secret": new.secret} if made else {})}


@router.delete("/{subscription_id}", status_code=204)
def remove(services: ServicesOf, audit: AdminAudit, subscription_id: Number) -> None:
    with services.database.transaction() as connection:
        remove_subscription(connection, audit, subscription_id)


@router.post("/{subscription_id}/test")
def send_test(services: ServicesOf, _: AdminAudit, subscription_id: Number) -> Record:
    with services.database.session() as connection:
        failure = sender_for(services.config).send_test(connection, find_subscription(connection, subscription_id))
    return {"accepted": failure is None, "reason": failure and failure.reason}


@router.post("/{subscription_id}/retry")
def retry(services: ServicesOf, audit: AdminAudit, subscription_id: Number) -> dict[str, int]:
    """Tries its failed and waiting notifications again now."""
    with services.database.transaction() as connection:
        retried = outbox.retry(connection, audit, find_subscription(connection, subscription_id).id)
    if services.health is None:  # no daemon runs in this process, and there may be none
        send_due(services.database, services.config)
    return {"retried": retried}
