"""The version of the engine. Stored figures are recomputed when it changes."""

# Raise it with the first change to a figure or to the layout of the state after a release, and add a step to
# `upgrades.py`: a state that retention has frozen cannot be computed again.
ENGINE_VERSION = 5
