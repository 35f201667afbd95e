"""The integrator behind `solve`. `docs/architecture.md` is its map."""
