"""Decoding many records at once, a field at a time."""
