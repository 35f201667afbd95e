"""When jumps fire, and what they do to the state and to its derivatives."""
