"""`fit`: observations, their likelihood, and how well they determine the parameters."""
