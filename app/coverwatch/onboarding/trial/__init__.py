"""Trying the settings that `init` proposes on the files that they came from."""
