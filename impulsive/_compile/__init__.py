"""A jaxpr becomes machine code. Nothing here knows of differential equations."""
