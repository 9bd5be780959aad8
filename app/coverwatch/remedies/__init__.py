"""Proposing what to do about an incident."""
