"""The files that the command writes beside JSON: tables, meshes and footprints."""
