"""The rules that turn figures into alerts. `interface.py` says what they have in common."""
