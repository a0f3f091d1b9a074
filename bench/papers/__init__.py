"""The experiments of the source papers, on simulated data: `python -m bench.papers`."""
