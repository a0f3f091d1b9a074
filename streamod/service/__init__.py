"""The engine joined to the outside world: live inputs and outputs, recordings, and the wall clock."""
