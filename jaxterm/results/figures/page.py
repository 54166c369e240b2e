"""One HTML page that needs no other file. Whatever text it is given stays text."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping
from html import escape

from jaxterm.checks import FileName
from jaxterm.deferred import DataFrame
from jaxterm.results.display import as_cells
from jaxterm.storage.atomic import atomic_write

_DOTS_PER_INCH = 170
# Even text that slipped through unescaped could then neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 52rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; break-after: avoid }
.verdict { padding: .1rem 1rem; border-left: .4rem solid #00785a; background: #eaf6f1 }
.verdict.bad { border-color: #b00020; background: #fcebed }
.verdict h2 { margin: .7rem 0 0; border: 0 }
.flag { padding: .5rem 1rem; border-left: .4rem solid #b00020; background: #fcebed;
  font-weight: 600 }
figure { margin: 1.2rem 0; break-inside: avoid; overflow-x: auto }
figcaption { font-size: .875rem; color: #555; margin-top: .3rem }
img { width: 100% }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .4rem; text-align: right; white-space: nowrap; border: 0 }
thead { border-bottom: 1px solid #222 }
tr > :first-child { text-align: left }
tbody tr:nth-child(even) { background: #f5f5f5 }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .2rem 1rem }
dt { color: #555 }
dd { margin: 0 }
@media (max-width: 36rem) { table { font-size: .75rem } th, td { white-space: normal }
  dl { display: block } dt { margin-top: .4rem } }
@media print { body { font-size: 10.5pt; max-width: none; margin: 0; print-color-adjust: exact }
  img { max-height: 21cm; object-fit: contain }
  figure { overflow: visible } table { font-size: 8.5pt } .verdict { break-inside: avoid } }
"""


def _text(value: object) -> str:
    return escape(str(value))


class Page:
    """Parts appear in the order in which they are added."""

    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def verdict(self, good: bool, headline: str, text: str, items: Iterable[str] = ()) -> None:
        """A box that cannot be overlooked."""
        listed = "".join(f"<li>{_text(item)}</li>" for item in items)
        self._parts.append(
            f'<section class="verdict {"good" if good else "bad"}"><h2>{_text(headline)}</h2>'
            f"<p>{_text(text)}</p>{f'<ul>{listed}</ul>' if listed else ''}</section>"
        )

    def flag(self, text: str) -> None:
        """One line of alarm."""
        self._parts.append(f'<p class="flag" role="alert">{_text(text)}</p>')

    def heading(self, text: str, converged: bool = True) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{_text(text)}{'' if converged else ' (not converged)'}</h2>")

    def paragraphs(self, *texts: object) -> None:
        """Plain text."""
        self._parts += [f"<p>{_text(text)}</p>" for text in texts]

    def facts(self, facts: Mapping[str, object]) -> None:
        """Names with their values."""
        rows = (f"<dt>{_text(name)}</dt><dd>{_text(value)}</dd>" for name, value in facts.items())
        self._parts.append(f"<dl>{''.join(rows)}</dl>")

    def table(self, frame: DataFrame, caption: str = "", spec: str = "") -> None:
        """A frame, whose floats have the format `spec`, or that which suits their column."""
        self._framed(as_cells(frame, spec).to_html(index=False, border=0), caption)

    def figure(
        self, caption: str, draw: Callable[..., object], *args: object, **kw: object
    ) -> None:
        """What `draw(*args, ax=figure, **kw)` draws. It needs neither pyplot nor a display."""
        from matplotlib.figure import Figure

        figure, picture = Figure(), io.BytesIO()
        draw(*args, ax=figure, **kw)
        figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        self._framed(f'<img alt="{_text(caption)}" src="{source}">', caption)

    def _framed(self, content: str, caption: str) -> None:
        self._parts.append(f"<figure>{content}<figcaption>{_text(caption)}</figcaption></figure>")

    def write(self, path: FileName) -> None:
        """Write the page atomically."""
        head = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>"
        )
        with atomic_write(path) as draft:
            # A file's name may hold bytes that are no text.
            text = "\n".join([head, *self._parts, "</body></html>\n"])
            draft.write_text(text, encoding="utf-8", errors="replace")
