"""`fit` and `fit_state_space`: likelihoods, and how well they determine the parameters."""
