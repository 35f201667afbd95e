"""One Runge-Kutta step, and the choice of its size."""
