"""Axes to draw on, in one style, without touching Matplotlib's global settings."""

import math
import re
from collections.abc import Sequence
from typing import Any, TypeAlias, Union

import numpy as np

from jaxterm.deferred import Axes, Figure
from jaxterm.errors import InputError

# What to draw on: axes, an array of them, an empty figure, or None for a new figure.
Canvas: TypeAlias = Union[Axes, Sequence[Axes], np.ndarray, Figure, None]  # noqa: UP007

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (5, 1.5)), (0, (1.5, 1)), (0, (5, 1.5, 1.5, 1.5)))
INK, ALARM = "#222222", "#B00020"
# The labels that Matplotlib gives to what has none.
_UNNAMED = re.compile(r"(_child\d+|_nolegend_)?")
# In inches: the text width of a page.
PAGE = (7.0, 3.4)


def colour(index: int) -> str:
    """That of the series with this index."""
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes, so that series also differ in black and white."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, **style: Any) -> None:
    """A legend of all that has a label. Matplotlib alone leaves out those that begin with `_`."""
    artists = {*ax.lines, *ax.collections, *ax.patches}
    labels = {x: str(x.get_label()) for x in ax.get_children() if x in artists}
    named = {x: label for x, label in labels.items() if not _UNNAMED.fullmatch(label)}
    texts = ax.legend(list(named), ["entry"] * len(named), **style).get_texts()
    for text, label in zip(texts, named.values(), strict=True):
        text.set_text(label)


def blank_figure() -> Figure:
    """One that pyplot does not keep."""
    import matplotlib.figure

    return matplotlib.figure.Figure()


def panels(
    ax: Canvas, count: int = 1, columns: int = 1, size: tuple[float, float] = PAGE
) -> list[Axes]:
    """`count` styled axes: those given, or a new grid of this size in inches.

    The grid fills `ax` if that is an empty figure, and a new pyplot figure if it is None.
    """
    import matplotlib.figure

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    if isinstance(ax, matplotlib.figure.Figure) and not ax.axes:
        ax.set_size_inches(size)
        ax.set_layout_engine("constrained", hspace=0.08, wspace=0.04)
        rows = math.ceil(count / columns)
        ax = [ax.add_subplot(rows, columns, index + 1) for index in range(count)]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) < count or not all(isinstance(one, matplotlib.axes.Axes) for one in axes):
        raise InputError(
            f"This figure needs {count} Matplotlib axes; pass that many as ax, or leave ax out."
        )
    for one in axes[:count]:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8, length=3)
        for axis in (one.xaxis, one.yaxis):
            axis.label.set_fontsize(9)
            axis.get_offset_text().set_fontsize(8)
    return axes[:count]


def finish(axes: list[Axes], converged: bool = True) -> Figure:
    """The axes' figure. If the fit has not converged, each panel says so."""
    style: dict[str, Any] = {"color": ALARM, "size": 11 if len(axes) == 1 else 7, "weight": "bold"}
    style["bbox"] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
    for ax in axes:
        if ax.axison and not converged:
            ax.text(0.5, 0.5, "NOT CONVERGED", transform=ax.transAxes, ha="center", **style)
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    return figure
