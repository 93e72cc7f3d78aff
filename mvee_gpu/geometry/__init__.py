"""Small dense geometry on the host: hulls, frames and accurate products."""
