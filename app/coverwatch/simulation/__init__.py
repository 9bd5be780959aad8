"""Seeded simulated loan books, for the demo, the tests and the benchmarks."""
