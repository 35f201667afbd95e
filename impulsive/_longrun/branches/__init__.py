"""Following a solution through a parameter."""
