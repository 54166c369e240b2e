"""The loops of a program as it is lowered for a device, which need not be present."""

import re
from collections.abc import Callable

import jax


def lowered(function: Callable, *arguments: object, platform: str = "cuda") -> str:
    """Its StableHLO."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x))))
    text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
    return re.sub(r" loc\(.*", "", text)


def loop_lengths(text: str) -> list[int | None]:
    """The steps of each loop, or None where the test that ends it looks at more than a counter."""
    # JAX 0.12 gives a cumulative sum a loop as its definition. It counts as one operation.
    text = re.sub(r"func.func private @chlo\.scan.*?(?=func\.func|\Z)", "", text, flags=re.DOTALL)
    constants, lengths = {}, []
    pattern = r"(%\w+) = stablehlo.constant dense<(\d+)>|cond \{(.*?)\} do \{"
    for name, value, test in re.findall(pattern, text, re.DOTALL):
        constants[name] = value
        if test:
            constants |= dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", test))
            bound = re.search(r"compare +LT, %\w+, (%\w+)", test)
            is_counted = bound and "f64" not in test and bound[1] in constants
            lengths.append(int(constants[bound[1]]) if is_counted else None)
    return lengths
