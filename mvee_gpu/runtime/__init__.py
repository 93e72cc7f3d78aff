"""What the process provides: threads and optional libraries."""
