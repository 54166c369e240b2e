"""Decoding text and splitting it into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from jaxterm.data.dates import split_date
from jaxterm.data.frames import plain
from jaxterm.data.reading.account import Account
from jaxterm.data.reading.grid import Grid, require_size
from jaxterm.data.reading.maturities import UNIT_WORDS
from jaxterm.data.reading.numbers import is_missing, is_number
from jaxterm.errors import InputError

_CELL = re.compile(
    rf"""(?ix) "[^"]*"
    | \d\d?\ [^\W\d]{{3,9}}\.?\ \d{{4}}(?!\S)              # 31 Jan 2024
    | [^\W\d]{{3,9}}\.?\ (?:\d\d?,?\ )?\d{{4}}(?!\S)       # Jan 31, 2024
    | [\d.,]+\ (?:{UNIT_WORDS}|%)(?!\S)                    # 3 Mo
    | \S+(?:\ \d\d?:\d\d\S*(?:\ [AP]M)?)?                  # a word, and a time after it
    """
)
_PHRASE = re.compile(r"\S+(?: \S+)*")
# Commas come last because they may be decimal marks.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "cp949", "gb18030")
# An encoding shows in a table's few words, which its numbers would drown.
_NUMBERS = re.compile(rb"[\x01-\x20\d.,;/-]+")
_SAMPLE_LINES = 200


def split_aligned(lines: list[str]) -> list[list[str]]:
    """The cells of each line. A line of prose is one cell."""
    require_size(sum(len(line.split()) for line in lines), "cells")
    lines = [re.sub(r"^#", " ", line).expandtabs() for line in lines]
    rows = [[text.strip('"') for text in _CELL.findall(line)] for line in lines]
    data = [number for number, row in enumerate(rows) if _is_data(row)]
    if not data:
        return rows
    width = max(len(rows[number]) for number in data)
    header = max((number for number in range(data[0]) if _has_words(lines[number])), default=0)
    if len(_PHRASE.findall(lines[header])) != width:
        # A column that is empty on every date shows only in the header.
        width = max(width, len(rows[header]))
    for number in (*range(data[0]), *range(data[-1] + 1, len(lines))):
        phrases = _PHRASE.findall(lines[number])
        if len(phrases) == width != len(rows[number]):
            rows[number] = phrases
        elif number != header and not all(map(is_number, rows[number][1:])):
            fits = len(rows[number]) == width and (len(phrases) > 1 or number == header - 1)
            rows[number] = rows[number] if fits else [lines[number].strip()]
    guides = [number for number in data if len(rows[number]) == width][:100]
    spans = _column_spans([lines[number] for number in guides or [header]], width)
    for number in data:
        if 1 < len(rows[number]) < width:
            rows[number] = _place_cells(lines[number], number + 1, spans)
    return rows


def _is_data(row: list[str]) -> bool:
    """Whether a row has a date near either end, and is not a sentence that mentions one."""
    dates = [text for text in row[:2] + row[-1:] if split_date(text)]
    if not dates:
        return False
    values = sum(is_number(text) for text in row if text not in dates)
    words = sum(not is_number(text) and not is_missing(text) for text in row if text not in dates)
    return words == 0 or (values > 0 and words <= values + 1 and not row[0].isalpha())


def _has_words(line: str) -> bool:
    return any(character.isalnum() for character in line)


def _column_spans(lines: list[str], width: int) -> list[tuple[int, int]]:
    """Where each column lies, or nothing if the lines do not line up."""
    cells = [[match.span() for match in _CELL.finditer(line)] for line in lines]
    if any(len(row) != width for row in cells):
        return []
    spans = [
        (min(start for start, _ in column), max(end for _, end in column))
        for column in zip(*cells, strict=True)
    ]
    # With single spaces throughout, cells that line up do so by chance.
    padded = any("  " in line.strip() for line in lines)
    return spans if padded else []


def _place_cells(line: str, number: int, spans: list[tuple[int, int]]) -> list[str]:
    row = [""] * len(spans)
    for match in _CELL.finditer(line):
        under = [i for i, (a, b) in enumerate(spans) if match.start() < b and a < match.end()]
        if len(under) != 1 or row[under[0]]:
            raise InputError(
                f"Line {number} has fewer values than there are columns, and its spacing does not "
                "show which are missing; write NA for each missing value."
            )
        row[under[0]] = match[0]
    return row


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
