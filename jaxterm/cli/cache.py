"""For scripts that turn on the cache as the first demo did. Estimators now do so themselves."""

from jaxterm._runtime.cache import use_compilation_cache

__all__ = ["use_compilation_cache"]
