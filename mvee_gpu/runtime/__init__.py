"""What the process provides: threads, warnings, optional libraries and array types."""
