"""The folder scoring."""
