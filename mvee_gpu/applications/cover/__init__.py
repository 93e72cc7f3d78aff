"""Several ellipsoids around one shape."""
