"""Where a system ends up: equilibria, periodic orbits, and thresholds in a parameter."""
