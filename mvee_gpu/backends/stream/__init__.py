"""Clouds that are read a chunk at a time: files, chunked arrays, generators and Dask arrays."""
