"""The folder numerics."""
