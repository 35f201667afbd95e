"""Searches on a large state. They use products with a Jacobian, and never the whole of it."""
