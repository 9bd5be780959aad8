"""One revision a file, named by its number, with its SQL beside it."""
