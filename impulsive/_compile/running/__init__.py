"""Running generated code: linking it, optimising it once it is hot, and keeping it on disk."""
