"""Turning records, from any source, into rows of the ledger."""
