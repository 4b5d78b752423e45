"""One `Store` for each kind of container."""
