"""What `run` and `serve` offer over HTTP."""
