"""Meshes as plain arrays: reading them, refining them, and handing them to DOLFINx."""
