"""Prediction sets for the scoring service."""
