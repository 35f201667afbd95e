"""`ensemble`: many random runs, and their statistics."""
