"""The folder methods/baselines."""
