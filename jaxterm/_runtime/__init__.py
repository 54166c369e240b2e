"""Settings, compiling, the cache and threads: all that knows of the machine or of JAX's insides."""
