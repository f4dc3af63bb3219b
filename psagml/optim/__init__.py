"""Optimizers that know nothing of radios."""
