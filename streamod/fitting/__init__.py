"""Batch fits of a whole arc of measurements."""
