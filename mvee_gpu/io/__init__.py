"""Files to points, one format a module, and results to files."""
