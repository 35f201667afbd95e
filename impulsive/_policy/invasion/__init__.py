"""The growth of what is rare."""
