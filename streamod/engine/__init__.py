"""Measurements in, messages out: synchronous, deterministic, with no I/O and no wall clock."""
