"""One ellipsoid for each set of a batch."""
