"""Forces, and the propagator with its state transition matrix."""
