"""The commands and their options. Each imports its work only when run, so that `--help` does not wait for numba."""
