"""Sources, decoding, advancing, scheduling and delivery."""
