"""Files to points, the stored JSON, and safe writing."""
