"""Optimal weights for a set of points that is small enough for the host."""
