"""Batches, devices, processes and resuming."""
