"""Names, numbers and marks as people and spreadsheets write them into a table, in any country."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

type Cell = str | float

BRACKETED = r"\s*(?:\([^)]*\)|\[[^\]]*\])"

_UNIT_SUFFIX = re.compile(rf"{BRACKETED}|(?: in | ?[/,] ?| )(?:[kcm]?m|ft|[kmg]?pa)$")
_PRIMES = str.maketrans(dict.fromkeys("\u2032\u2019\u2018\u00b4\u02b9`", "'"))
_EMPTY = re.compile(r"(?i)|[-\u2013\u2014?.*/]+|#?n/?a|n[./]?[adrt]\.?|nan|null|none|missing|\\N")
_DITTO = re.compile(r"(?i)-? ?(?:[\"\u3003\u201c\u201d\u201e\u2033]|''|,,|do\.?|ditto|idem|as above) ?-?")
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TO_ASCII = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # and full-width forms
_RANGE = re.compile(r"([-\u2212]?[\d.,]+) *(?:m *)?(?:[-\u2013\u2014~]|to) *([-\u2212]?[\d.,]+)(?: *m)?")
_SIMPLE = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]+)?")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def as_text(cell: object) -> str:
    """A workbook's 3.0 was typed as 3."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def plain(name: object) -> str:
    """Without what differs from one typist to the next. A prime stays: E' is not E."""
    text = unicodedata.normalize("NFKC", as_text(name).translate(_PRIMES))
    text = re.sub(r"[\s_\u200b\ufeff]+", " ", text.casefold()).strip(' "*:')
    return text[1:].removesuffix("'") if text.startswith("'") else text


def stem(name: object) -> str:
    """A plain name without its unit."""
    return _UNIT_SUFFIX.sub("", plain(name)).strip()


def unit(name: object) -> str:
    """What `stem` takes away."""
    return " ".join(
        found.removeprefix(" in ").strip(" ()[]/,") for found in _UNIT_SUFFIX.findall(plain(name))
    )


def is_empty(cell: Cell) -> bool:
    """Blank, or a mark for a missing value, such as n/a or NR."""
    return isinstance(cell, str) and bool(_EMPTY.fullmatch(cell.strip()))


def is_ditto(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_DITTO.fullmatch(cell))


def is_numeric(cell: Cell) -> bool:
    """A number, or a range of two."""
    return bool(_SIMPLE.fullmatch(str(cell))) or all(map(readings, ends(cell)))


def is_word(cell: Cell) -> bool:
    return not (is_numeric(cell) or is_empty(cell) or is_ditto(cell))


def ends(cell: Cell) -> tuple[Cell, ...]:
    """The two ends of a range such as 1.0-1.5, or else the cell alone."""
    found = _RANGE.fullmatch(cell) if isinstance(cell, str) else None
    return found.groups() if found else (cell,)


@lru_cache(2**16)
def readings(cell: Cell) -> Mapping[str, float]:
    """What a cell is worth under each decimal mark with which it is a finite number."""
    if isinstance(cell, float):
        return dict.fromkeys(_FORMS, cell) if math.isfinite(cell) else {}
    text = _SPACERS.sub("", cell.translate(_TO_ASCII).strip().strip("'\u200b\ufeff"))
    found = {
        mark: float(text.replace(other, "").replace(mark, ".").lower().replace("d", "e"))
        for mark, other in (".,", ",.")
        if _FORMS[mark].fullmatch(text)
    }
    return {mark: number for mark, number in found.items() if math.isfinite(number)}


def number_in(cell: Cell) -> float:
    """Of a format that has a decimal point. NaN for what is no number."""
    return next(iter(readings(cell).values()), math.nan)


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The one mark that some cells need, if there is such. A cell like 1,234 needs neither."""
    numbers = (readings(end) for cell in set(cells) for end in ends(cell))
    needed = {next(iter(found)) for found in numbers if len(found) == 1}
    return needed.pop() if len(needed) == 1 else None
