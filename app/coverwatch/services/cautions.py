"""What anyone who reads a model's figures should know about its input."""

from coverwatch_monitor.checks.reference import missing_weights
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.samples import has_high_baseline, reference_sample
from coverwatch_streaming.processing.label_arrivals import waiting_note


def standing_cautions(connection: Connection, model: Model) -> list[str]:
    """Return warnings of a reference that seems to lack its weights, and of alerts that wait for labels."""
    reference = reference_sample(connection, model) if has_high_baseline(connection, model) else None
    found = reference and missing_weights(reference, model.settings), waiting_note(model)
    return [message for message in found if message]
