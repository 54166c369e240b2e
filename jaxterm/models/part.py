"""The base of the pieces of a model that users subclass, and the guard round their code."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxterm.errors import InputError

_TRACED = (
    " Its arrays are traced, so use jax.numpy, and let no branch, loop or shape depend on their "
    "values."
)


class Part(eqx.Module):
    """A process, an observable or an error law.

    A part declares what it is in class attributes, such as `is_linear`, and methods choose their
    algorithms by those alone. `rests_on` names the hooks for which each declaration speaks. A
    subclass that defines one of them loses the declaration unless it repeats it, as a class that
    defines `__eq__` loses its `__hash__`. So no shortcut can pass over a user's code.
    """

    rests_on: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # Whether it stays the same when factors, and the built-in parameters of each, change places.
    treats_factors_alike: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for declaration, hooks in cls.rests_on.items():
            nearest = next(vars(x) for x in cls.__mro__ if vars(x).keys() & {declaration, *hooks})
            if declaration not in nearest:
                setattr(cls, declaration, False)


@contextlib.contextmanager
def calling_hook(part: Part, hook: str, contract: str) -> Iterator[None]:
    """Report a mistake in a user's hook with what the hook takes and returns."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        is_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{type(part).__name__}.{hook} failed ({type(error).__name__}: {cause}). "
            f"{contract}{_TRACED if is_tracing else ''}"
        ) from error


def require_part(part: object, kind: type[Part], argument: str) -> None:
    """Refuse anything but a part of this kind that holds no arrays."""
    if not isinstance(part, kind) or jax.tree.leaves(part):
        raise InputError(
            f"{argument} must be a jt.{kind.__name__} whose fields are static, not {part!r}."
        )
