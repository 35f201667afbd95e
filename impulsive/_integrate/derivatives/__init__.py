"""How JAX differentiates a solve."""
