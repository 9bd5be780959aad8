"""Checks on input that decodes, but is probably not read as it was meant. `registry` lists them."""
