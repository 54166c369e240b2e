"""The built-in models, each of which states its parameters and its diffusion."""
