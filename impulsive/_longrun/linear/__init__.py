"""The linearisation of a map, with a matrix or with products alone, and its spectrum."""
