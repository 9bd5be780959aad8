"""Telling subscribers about alerts."""
