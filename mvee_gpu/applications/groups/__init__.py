"""One ellipsoid for each label."""
