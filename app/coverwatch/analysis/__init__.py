"""Calibrating, diagnosing and exploring. The daemon imports none of it."""
