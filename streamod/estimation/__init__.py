"""Filter, smoother, tuning, maneuver fits and first orbits: mathematics only."""
