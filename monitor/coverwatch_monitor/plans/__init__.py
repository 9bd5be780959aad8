"""Judging stored figures against a monitoring plan. No figure depends on a plan."""
