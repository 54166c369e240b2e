"""The command's arguments. Nothing here imports JAX, so help and usage errors come at once."""
