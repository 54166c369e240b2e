"""Decoding text and splitting it into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from jaxterm.data.dates import split_date
from jaxterm.data.frames import plain
from jaxterm.data.reading.account import Account
from jaxterm.data.reading.aligned import split_aligned
from jaxterm.data.reading.grid import Grid, require_size
from jaxterm.errors import InputError

# Commas come last because they may be decimal marks.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "cp949", "gb18030")
# An encoding shows in a table's few words, which its numbers would drown.
_NUMBERS = re.compile(rb"[\x01-\x20\d.,;/-]+")
_SAMPLE_LINES = 200


def _decode(content: bytes, account: Account) -> str:
    import chardet

    if (encoding := account.options.encoding) is None:
        words, known = _NUMBERS.sub(b" ", content), _UNICODE + _CODE_PAGES
        encoding = chardet.detect(words, max_bytes=len(words) + 1, include_encodings=known)[
            "encoding"
        ]
    if encoding is None:
        raise InputError(
            "This is a binary or damaged file, not text; save the table as CSV or .xlsx, or name "
            "its encoding with encoding= (--encoding)."
        )
    account.facts["Encoding"] = encoding.lower()
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {encoding} ({error}); name its encoding with encoding= "
            "(--encoding), or save it as UTF-8."
        ) from None


def split_text(content: str | bytes, account: Account) -> Grid:
    """The cells of delimited or aligned text."""
    text = plain(content if isinstance(content, str) else _decode(content, account)).rstrip("\x1a")
    require_size(max(text.count(mark) for mark in "\t;|,\n\r"), "cells")
    lines = io.StringIO(text, newline=None).readlines()
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\n', lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    separator = account.options.separator or (declared[1] if declared else _detect_separator(lines))
    account.facts["Format"] = f"text separated by {_SEPARATORS.get(separator, repr(separator))}"
    rows = enumerate(split_aligned(lines), 1) if separator == " " else _records(lines, separator)
    return Grid.of(rows, "line")


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            if reader.line_num > number and _swallows_dates(record, separator):
                raise csv.Error("it runs on over later dates")
            yield number, [text.strip() for text in record]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"A cell on line {number} has no end ({error}); close its quotation mark."
        ) from None


def _swallows_dates(record: list[str], separator: str) -> bool:
    inner = [line for text in record for line in text.split("\n")[1:] if separator in line]
    return any(split_date(text.strip()) for line in inner for text in line.split(separator))


def _detect_separator(lines: list[str]) -> str:
    """The separator that sets a date apart in most lines, or else the commonest one."""
    sample = [line[:2000] for line in lines[:: len(lines) // _SAMPLE_LINES + 1] + lines[:20]]
    dated: Counter[str] = Counter()
    for separator in _SEPARATORS:
        for line in sample:
            cells = [text.strip(' "\n') for text in line.split(separator)]
            dated[separator] += len(cells) > 1 and any(map(split_date, cells[:20] + cells[-20:]))
    most = max(dated.values(), default=0)
    if most == 0:
        return max("\t;|,", key="".join(sample).count)
    # A date in a title must not outvote the separator of a short table.
    return next(mark for mark in _SEPARATORS if dated[mark] > most / 2)
