"""Sparsity, factoring and Krylov's methods. Nothing here knows of differential equations."""
