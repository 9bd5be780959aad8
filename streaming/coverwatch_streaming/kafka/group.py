"""Testing that a worker could join its consumer group, without disturbing the workers that are in it."""

import time
from contextlib import closing
from typing import Any

from kafka import KafkaConsumer, errors
from kafka.protocol.consumer import JoinGroupRequest

from coverwatch_monitor.errors import CoverwatchError, TransientError
from coverwatch_streaming.kafka.clients import CLIENT_ID, explain_failure, new_admin
from coverwatch_streaming.kafka.settings import KafkaSettings

# A cluster that has never had a group first makes the topic in which it keeps them.
_PATIENCE_SECONDS = 20


def try_joining(settings: KafkaSettings) -> int:
    """Return how many workers are in the group, or raise an error that says why one could not work in it.

    It asks to join under a member id that the broker never issued. The broker tests the ACL, the session timeout and
    the protocol first, and then refuses the id, so no rebalance begins.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with closing(new_admin(settings)) as admin:
        while True:
            try:
                admin._manager.run(_ask_to_join, admin, settings)
                members = admin.describe_groups([settings.group_id])[settings.group_id]["members"]
                break
            except errors.KafkaError as error:
                if not isinstance(error, errors.RetriableError) or time.monotonic() > deadline:
                    raise TransientError(explain_failure(settings, error)) from None
                time.sleep(0.2)
    if strangers := {member["client_id"] for member in members} - {CLIENT_ID}:
        raise CoverwatchError(
            f"the group {settings.group_id!r} is in use by the client {min(strangers)!r}, which would take "
            "partitions from the workers: set kafka.group_id to a name of their own"
        )
    return len(members)


async def _ask_to_join(admin: Any, settings: KafkaSettings) -> None:
    request = JoinGroupRequest(
        group_id=settings.group_id,
        session_timeout_ms=settings.session_timeout_seconds * 1000,
        rebalance_timeout_ms=settings.session_timeout_seconds * 1000,
        member_id=f"{CLIENT_ID}-check",
        group_instance_id=None,
        protocol_type="consumer",
        protocols=[(assignor.name, b"") for assignor in KafkaConsumer.DEFAULT_CONFIG["partition_assignment_strategy"]],
        max_version=7,
    )
    response = await admin._manager.send(request, node_id=await admin._find_coordinator_id(settings.group_id))
    if response.error_code not in (0, errors.UnknownMemberIdError.errno):
        raise errors.for_code(response.error_code)()
