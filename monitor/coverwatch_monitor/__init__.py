"""Settings types, statistics, kernels and alert rules. No I/O and no clock."""
