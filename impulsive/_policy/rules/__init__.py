"""`best_rule`: dynamic programming on a grid of states."""
