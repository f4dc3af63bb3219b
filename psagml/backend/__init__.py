"""The folder backend."""
