"""The user's functions become a model."""
