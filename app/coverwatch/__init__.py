"""An always-on drift monitor for credit models."""
