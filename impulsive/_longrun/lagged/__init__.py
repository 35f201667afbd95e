"""The long run of a model with lags, whose state is a whole stretch of its past.

How finely that must be cut is found on the way, so these searches run in Python, on compiled laps.
"""
