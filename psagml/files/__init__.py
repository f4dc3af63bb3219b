"""Channels, results and weights, in and out."""
