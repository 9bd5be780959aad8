"""Sending one message by each kind of channel."""
