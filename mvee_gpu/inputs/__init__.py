"""What callers pass, recognised and checked once. `door` is the way in."""
