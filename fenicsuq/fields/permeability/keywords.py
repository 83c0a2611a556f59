"""The syntax of an Eclipse deck: which keywords it holds, in order, through all the files it includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fenicsuq.errors import InputError
from fenicsuq.text_files import read_text

COMPONENTS = ("PERMX", "PERMY", "PERMZ")
ARRAYS = (*COMPONENTS, "ACTNUM", "PORO", "NTG", "MULTNUM", "FLUXNUM", "OPERNUM")
BOX_OPERATIONS = ("EQUALS", "MULTIPLY", "ADD", "MINVALUE", "MAXVALUE", "COPY", "COPYBOX", "OPERATE")
REGION_OPERATIONS = ("EQUALREG", "MULTIREG", "ADDREG", "COPYREG", "OPERATER")
SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
PERMEABILITY = r"PERM(?:[XYZIJKR]|THT|[XYZ]{2})"
MOST_NESTED_FILES = 20

_ONE_RECORD = (*ARRAYS, "DIMENS", "SPECGRID", "GRIDOPTS", "BOX", "INCLUDE")
_MANY_RECORDS = (*BOX_OPERATIONS, *REGION_OPERATIONS, "PATHS")
_ENDS = ("END", "SUMMARY", "SCHEDULE")  # no array is set from these on
_LOCAL_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE")
_REFUSED = re.compile(rf"(?!PERM[XYZ]$){PERMEABILITY}|IMPORT|PYINPUT|AQUNUM|DUALPORO|DUALPERM|RADIAL|SPIDER")
_REPORT = re.compile(r"RPT(GRID|GRIDL|INIT|ISOL|PROPS|REGS|RST|SOL|SCHED)|OUTSOL")
_KNOWN = {*_ONE_RECORD, *_MANY_RECORDS, *SECTIONS, *_ENDS, *_LOCAL_GRIDS, "ENDBOX", "ENDINC"}

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_DECK_COMMENT = re.compile(rf"({_QUOTED})|--.*|#.*")
_HIDDEN = re.compile(
    r"(?im)^[ \t]*(?:TITLE[ \t]*\n.*|SKIP(?:100)?[ \t]*$(?s:.*?)(?:^[ \t]*ENDSKIP\b|(?P<unended>\Z)))"
)
_FIRST_WORD = re.compile(r"(?m)^[ \t]*([A-Za-z][\w+-]*)(?=\s|$)(.*)")
_RECORD = re.compile(rf"""((?:[^/'"]+|{_QUOTED}|['"])*+)/.*""")  # after the slash comes a comment
_RECORD_LIST = re.compile(r"(?:\s*+[^/\n]++/.*\n)++\s*/")
_STARTS_ONE_LINE_KEYWORD = re.compile(r"(?i)\s*(INCLUDE|BOX|ACTNUM|DIMENS|SPECGRID)\b")
_END_OF_LOCAL_GRID = re.compile(r"(?im)^[ \t]*(ENDFIN|INCLUDE)\b")
_FILE_NAME = re.compile(rf"\s*({_QUOTED}|\S+?(?=/?(?:\s|$)))\s*/.*")
_NAMES_PERMEABILITY = re.compile(rf"(?im)^[^/\n]*?\b({PERMEABILITY})\b")
_TELLING_LINE = re.compile(
    rf"(?im)^[ \t]*(?:{PERMEABILITY}|{'|'.join([*_MANY_RECORDS, 'DIMENS|SPECGRID|INCLUDE|IMPORT'])})(?=\s|$)"
)


@dataclass(frozen=True)
class DeckRecord:
    """The text before a slash, and the line where it starts."""

    path: str
    line: int
    text: str

    @property
    def place(self) -> str:
        blank = self.text[: len(self.text) - len(self.text.lstrip())]
        return f"{self.path}, line {self.line + blank.count('\n')}"

    def items(self) -> list[str]:
        """In upper case, with `2*5` written out and "" for each default of `2*`."""
        items: list[str] = []
        for word in re.sub(r"['\",]", " ", self.text).upper().split():
            repeat = re.fullmatch(r"(\d{0,2})\*(.*)", word)
            items += [repeat[2]] * int(repeat[1] or 1) if repeat else [word]
        return items


@dataclass(frozen=True)
class Keyword:
    """It has no records if it takes none, or if they cannot matter to the permeability."""

    name: str
    place: str
    records: tuple[DeckRecord, ...] = ()


def is_deck(text: str) -> bool:
    """A keyword and a slash that ends a record; or a permeability keyword above more than one column."""
    if not _TELLING_LINE.search(text):
        return False
    text = _DECK_COMMENT.sub(r"\1", text)
    has_slash = "/" in text and re.search(r"""(?m)(^|[\d.*'"])[ \t,]*/|/[ \t]*$""", text)
    unended = re.match(r"(?i)\s*PERM[XYZ][ \t]*\n\s*[\d.]\S*(\*| +\S)", text)
    return bool(_TELLING_LINE.search(text) and (has_slash or unended))


class _File:
    """A cursor in one file, whose comments, title and skipped parts are blanked."""

    def __init__(self, path: str, text: str, is_included: bool):
        def blanked(match: re.Match[str]) -> str:
            if match["unended"] is not None and is_included:
                raise InputError(f"{path}: SKIP has no ENDSKIP in this file")
            return "\n" * match[0].count("\n")

        self.path, self.text = path, _HIDDEN.sub(blanked, _DECK_COMMENT.sub(r"\1", text))
        self.position, self.line = 0, 1

    def move(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def record(self, keyword: Keyword, pattern: re.Pattern[str] = _RECORD) -> DeckRecord:
        match = pattern.match(self.text, self.position)
        if not match or (keyword.name in ARRAYS and _TELLING_LINE.search(match[1])):
            raise InputError(f"{keyword.place}: the data of {keyword.name} do not end with a slash")
        record = DeckRecord(self.path, self.line, match[1])
        self.move(match.end())
        return record

    def records(self, keyword: Keyword) -> Iterator[DeckRecord]:
        if keyword.name in _MANY_RECORDS:
            while (record := self.record(keyword)).text.strip():
                yield record
        elif keyword.name in _ONE_RECORD:
            yield self.record(keyword, _FILE_NAME if keyword.name == "INCLUDE" else _RECORD)
        elif _REPORT.fullmatch(keyword.name):
            self.record(keyword)

    def pass_over(self, keyword: Keyword, end: int) -> None:
        """The data of a keyword that we do not know, which must leave the permeability alone."""
        data = self.text[self.position : end]
        if "/" in data and "PERM" in data.upper() and (named := _NAMES_PERMEABILITY.search(data)):
            raise _refusal(keyword, f"acts on {named[1].upper()} and ")
        self.move(end)

    def keywords(self) -> Iterator[Keyword]:
        last: Keyword | None = None
        start = 0
        while match := _FIRST_WORD.search(self.text, start):
            name, rest, start = match[1].upper(), match[2].strip(), match.end()
            if not _is_keyword(match[1], rest, may_be_data=bool(last and last.name not in _KNOWN)):
                continue
            if last:
                self.pass_over(last, match.start())
            self.move(match.start())
            last = Keyword(name, f"{self.path}, line {self.line}")
            if _REFUSED.fullmatch(name):
                raise _refusal(last)
            # The format takes the rest of a keyword's line as a comment, but people put data there too.
            has_data = re.match(r"""[-+]?\.?\d|['"]|.*/|\S+\.\w+$""", rest)
            self.move(match.end(1) if has_data else match.end())
            yield Keyword(name, last.place, tuple(self.records(last)))
            self.pass_over(last, self._end_of_block(last))
            start = self.position
        if last:
            self.pass_over(last, len(self.text))

    def _end_of_block(self, keyword: Keyword) -> int:
        """Of a local grid or of an unknown list of records, whose words are not the main grid's keywords."""
        if keyword.name in _LOCAL_GRIDS:
            end = _END_OF_LOCAL_GRID.search(self.text, self.position)
            if not end or end[1].upper() == "INCLUDE":
                raise _refusal(keyword)
            return end.end()
        records = keyword.name not in _KNOWN and _RECORD_LIST.match(self.text, self.position)
        if records and (keyword.name == "FAULTS" or not _STARTS_ONE_LINE_KEYWORD.match(records[0])):
            return records.end()
        return self.position


def _is_keyword(word: str, rest: str, may_be_data: bool) -> bool:
    """Of the first word of a line. One that we do not know must stand alone, or act on the permeability."""
    name = word.upper()
    if name in (*SECTIONS, *_ENDS) and rest:
        return word.isupper() and "/" not in rest  # not a sentence, such as "Grid of the field"
    if not rest or name in _KNOWN or _REFUSED.fullmatch(name) or _REPORT.fullmatch(name):
        return True
    return not may_be_data and word.isupper() and bool(re.search(rf"\b{PERMEABILITY}\b.*/", rest))


def _refusal(keyword: Keyword, reason: str = "") -> InputError:
    return InputError(
        f"{keyword.place}: {keyword.name} {reason}is not supported, and the permeability depends on it; "
        "export whole PERMX, PERMY and PERMZ on a Cartesian grid"
    )


def read_keywords(path: str, text: str, notes: list[str]) -> Iterator[Keyword]:
    """In the order in which a simulator meets them."""
    files = [(Path(path), _File(path, text, is_included=False).keywords())]
    aliases: dict[str, str] = {}
    is_past_grid = False
    while files:
        keyword = next(files[-1][1], None)
        if keyword is None or keyword.name == "ENDINC":
            files.pop()
        elif keyword.name in _ENDS:
            return
        elif keyword.name == "PATHS":
            for record in keyword.records:
                alias, *folder = (word.strip("'\"") for word in re.findall(rf"{_QUOTED}|\S+", record.text))
                aliases[alias] = "".join(folder)
        elif keyword.name == "INCLUDE":
            file = _included(keyword, [file for file, _ in files], aliases)
            if file.is_file():
                files.append((file, _File(str(file), read_text(file), is_included=True).keywords()))
            elif is_past_grid:
                notes.append(f"{file} is missing, and was left out since it is included after the grid.")
            else:
                raise InputError(f"{keyword.place}: INCLUDE names {file}, but there is no such file")
        else:
            is_past_grid |= keyword.name in ("PROPS", "REGIONS", "SOLUTION")
            yield keyword


def _included(keyword: Keyword, open_files: list[Path], aliases: dict[str, str]) -> Path:
    """A relative name starts from the main file's folder, or failing that from the including file's."""
    name = keyword.records[0].text.strip("'\"").strip()
    name = re.sub(r"\$([\w-]+)", lambda alias: aliases.get(alias[1], alias[0]), name).replace("\\", "/")
    choices = [open_files[0].parent / name, open_files[-1].parent / name]
    try:
        file = next((choice for choice in choices if choice.is_file()), choices[0])
    except OSError as error:
        raise InputError(f"{keyword.place}: cannot INCLUDE {name[:80]}: {error.strerror}") from None
    if file.is_file() and any(map(file.samefile, open_files)):
        raise InputError(f"{keyword.place}: INCLUDE of {file} goes round in a circle")
    if len(open_files) > MOST_NESTED_FILES:
        raise InputError(f"{keyword.place}: INCLUDE is nested more than {MOST_NESTED_FILES} deep")
    return file
