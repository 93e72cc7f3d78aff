"""One ellipsoid for each object of a label image."""
