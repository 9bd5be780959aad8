"""A book's figures, arranged by the questions that its owner asks."""
