"""Random numbers, jumps at a rate, and noise. A model that has none of them runs none of this."""
