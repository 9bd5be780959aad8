"""Looking at a newcomer's files and topics: what `init` proposes, and what `check` tests."""
