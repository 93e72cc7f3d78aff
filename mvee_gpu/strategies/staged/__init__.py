"""The strategy for large clouds, which reads them about once. `stages` has the outline."""
