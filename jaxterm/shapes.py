"""Names for the shapes that recur in signatures. The tests check them at run time.

Kernels put factors first and dates last; what users see has dates first. `#` marks an axis that
may have length 1 and broadcast, and `*batch` any number of axes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import numpy.typing
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

if TYPE_CHECKING:
    # A checker then holds every use to JAX's interface, but lets a NumPy array be passed.
    Array: TypeAlias = jax.Array | Any
else:
    # Concrete values stay in NumPy, so that checking them compiles nothing.
    Array = jax.typing.ArrayLike

Key: TypeAlias = PRNGKeyArray
# What users may give, and the entry points check: numbers in any container, and a key or a seed.
Numbers: TypeAlias = np.typing.ArrayLike
Seed: TypeAlias = jax.Array | np.ndarray | int
ByName: TypeAlias = Mapping[str, Any]  # priors, fixed values or keywords, by name
Keys: TypeAlias = Shaped[PRNGKeyArray, " _"]
Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
# The argument or result of an elementwise function.
Elements: TypeAlias = Float[Array, "..."]
# One axis and two, where the lengths have no name.
Line: TypeAlias = Float[Array, " _"]
Table: TypeAlias = Float[Array, "_ _"]

Vector: TypeAlias = Float[Array, " parameters"]
Vectors: TypeAlias = Float[Array, "points parameters"]
Square: TypeAlias = Float[Array, "parameters parameters"]
Position: TypeAlias = Float[Array, " position"]

# A batch has a row for each fit.
ByFit: TypeAlias = Float[Array, " fits"]
Flags: TypeAlias = Bool[Array, " fits"]
VectorByFit: TypeAlias = Float[Array, "fits parameters"]
Points: TypeAlias = Float[Array, "fits _ parameters"]
Squares: TypeAlias = Float[Array, "fits parameters parameters"]

ByDate: TypeAlias = Float[Array, " dates"]
ByFactor: TypeAlias = Float[Array, " factors"]
ByMaturity: TypeAlias = Float[Array, " maturities"]
Path: TypeAlias = Float[Array, "factors dates"]
LogPath: TypeAlias = Float[Array, "roots dates"]  # of the square-root factors
Blocks: TypeAlias = Float[Array, "factors factors #dates"]
Yields: TypeAlias = Float[Array, "maturities dates"]
Named: TypeAlias = Mapping[str, Elements]  # parameters by name
Indices: TypeAlias = Int[Array, "..."]
# As in `small_matrix`: the factor axes, then any batch axes.
Columns: TypeAlias = Float[Array, "factors ..."]
Rows: TypeAlias = Float[Array, "_ ..."]  # some of the factors
Matrices: TypeAlias = Float[Array, "_ _ ..."]
States: TypeAlias = Float[Array, "dates factors"]
Paths: TypeAlias = Float[Array, "paths dates factors"]
Nodes: TypeAlias = Float[Array, "dates factors nodes"]
Drawn: TypeAlias = Float[Array, "chains draws parameters"]
