"""Deciding which points to look at next."""
