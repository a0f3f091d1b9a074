"""Bytes to records, and messages to bytes."""
