"""Benchmarks of streamod beside other orbit filters. Run them with `python -m bench`."""
