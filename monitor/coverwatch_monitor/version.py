"""Raise this with any change to a figure or to the layout of the state: stored figures are then recomputed."""

ENGINE_VERSION = 1
