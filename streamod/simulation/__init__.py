"""Made-up missions with a known truth, for `streamod simulate`, the demo, the tests and the benchmarks."""
