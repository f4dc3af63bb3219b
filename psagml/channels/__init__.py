"""The folder channels."""
