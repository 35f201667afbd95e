"""Optimal control: the best path in time of some parameters, by direct multiple shooting."""
