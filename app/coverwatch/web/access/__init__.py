"""The ways in which a caller is identified."""
