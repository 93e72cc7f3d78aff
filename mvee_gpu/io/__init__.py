"""Files to points, and results to files."""
