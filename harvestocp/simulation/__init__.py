"""Following a given policy through time."""
