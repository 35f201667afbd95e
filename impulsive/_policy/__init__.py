"""Choosing parameters: optimising, sweeping and fitting."""
