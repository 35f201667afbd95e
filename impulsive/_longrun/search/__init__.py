"""The one search for a fixed point, the one judge of what it finds, and its derivatives."""
