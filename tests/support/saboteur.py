"""Runs Coverwatch, and signals its own process right after a named step: saboteur SIGNAL STEP ARGUMENT..."""

import importlib
import signal
import sys

from coverwatch.cli import main

# Each step of the commit order, as the function that completes it.
STEPS = {
    "events written, offsets not": ("kafka.ingestion", "write_batch"),
    "offsets written, not committed": ("kafka.ingestion", "record_intake"),
    "committed to Postgres, not to Kafka": ("kafka.ingestion", "Ingestion.commit"),
    "figures written, state not": ("processing.runner", "tables.append"),
    "state written, not committed": ("processing.runner", "checkpoints.store"),
    "alerts written, not committed": ("processing.runner", "settle_alerts"),
    "outbox written, not committed": ("delivery.enqueue", "outbox.enqueue"),
    "posted, not recorded": ("delivery.sender", "send_webhook"),
}
# The same for a sweep, which only late events bring about.
SWEEP_STEPS = {
    "slice restated, not committed": ("processing.runner", "tables.replace"),
    "held rows released, not committed": ("processing.runner", "tables.release_held"),
}


def program(signal_name, step):
    return ["-m", __name__, signal_name, step]


if __name__ == "__main__":
    number, (module, path) = signal.Signals[sys.argv.pop(1)], (STEPS | SWEEP_STEPS)[sys.argv.pop(1)]
    owner, (*inner, name) = importlib.import_module(f"coverwatch_streaming.{module}"), path.split(".")
    owner = getattr(owner, inner[0]) if inner else owner
    step = getattr(owner, name)

    def step_then_signal(*arguments, **keywords):
        result = step(*arguments, **keywords)
        setattr(owner, name, step)
        print("sabotage", flush=True)
        signal.raise_signal(number)  # to this thread, which would otherwise run on for a moment
        return result

    setattr(owner, name, step_then_signal)
    main()
