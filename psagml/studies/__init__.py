"""Comparisons, sweeps, the experiments of the paper, and plots."""
