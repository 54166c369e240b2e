"""The base of the pieces of a model that users subclass, and the guard round their code."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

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


AnyPart = TypeVar("AnyPart", bound=Part)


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
    """Refuse anything but a part of this kind."""
    if not isinstance(part, kind):
        raise InputError(f"{argument} must be a jt.{kind.__name__}, not {part!r}.")


class StaticFunction(eqx.Module):
    """A function that is no leaf of a pytree."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def traceable(part: AnyPart) -> AnyPart:
    """The part with only numbers as leaves, though it hold a network with its activations."""
    leaves = jax.tree.leaves(part)
    if wrong := [x for x in leaves if not (callable(x) or eqx.is_array_like(x))]:
        raise InputError(
            f"A part of this model has the field {wrong[0]!r}, which is no array or function; "
            "declare it with eqx.field(static=True)."
        )
    if not any(map(callable, leaves)):
        return part
    return jax.tree.map(lambda x: StaticFunction(x) if callable(x) else x, part)
