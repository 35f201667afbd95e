"""`fit_state_space`: the likelihood of a random system, with its unseen path integrated out."""
