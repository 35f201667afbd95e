"""The stored past, and the breaks that come back from it. A model with no lag runs none of this."""
