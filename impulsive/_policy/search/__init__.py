"""`maximize` and `minimize`: climbs by gradient, and what to do when they stall or disagree."""
