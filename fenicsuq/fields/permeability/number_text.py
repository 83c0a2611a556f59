"""Long lists of numbers in text, which can say where each of them stands."""

import re
from dataclasses import dataclass

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.model import Array

COMMENT = re.compile(r"(?m)--.*|#.*|^[ \t]*(?:%|!|//).*")
_TO_BLANKS = str.maketrans(";|\"'\u2212", "    -")


@dataclass(frozen=True)
class NumberText:
    """Words between spaces: numbers, in Fortran's notation too, and repeats such as `3*1.5`."""

    path: str
    text: str
    first_line: int = 1

    @classmethod
    def cleaned(cls, path: str, text: str, first_line: int, counts: tuple[int, ...]) -> "NumberText":
        """Commas are decimal marks if that gives one of the expected counts, and else separators."""
        text = text.translate(_TO_BLANKS)
        if "," in text and "." not in text and not re.search(r",\S*,|,(\s|$)", text):
            decimal = cls(path, text.replace(",", "."), first_line)
            if decimal._split()[1].sum() in counts:
                if not re.search(r",(?!\d{3}\b)|\b(0|\d{4,}),", text):
                    word = next(word for word in text.split() if "," in word)
                    raise InputError(
                        f"{path}: the comma in {word} may mark decimals or thousands; use points"
                    )
                return decimal
        return cls(path, text.replace(",", " "), first_line)

    def _split(self) -> tuple[list[str], np.ndarray]:
        """The numbers as written, and how often each stands."""
        words = self.text.split()
        repeats = np.ones(len(words), dtype=np.int64)
        if "*" in self.text:
            for position, word in enumerate(words):
                if "*" in word and (repeat := re.fullmatch(r"(\d{1,12})\*(.+)", word)):
                    repeats[position], words[position] = int(repeat[1]), repeat[2]
        return words, repeats

    def place(self, position: int) -> str:
        """Of the word at this position."""
        ends = np.cumsum([len(line.split()) for line in self.text.split("\n")])
        return f"{self.path}, line {self.first_line + np.searchsorted(ends, position, side='right')}"

    def place_of_value(self, number: int) -> str:
        """Of the value with this number, once the repeats are written out."""
        return self.place(int(np.searchsorted(np.cumsum(self._split()[1]), number, side="right")))

    def parse(self) -> tuple[Array, np.ndarray]:
        """The value of each word, and how often it stands."""
        words, repeats = self._split()
        try:
            return np.array(words, dtype=float), repeats
        except ValueError:
            return np.array([self._number(word, position) for position, word in enumerate(words)]), repeats

    def _number(self, word: str, position: int) -> float:
        try:
            return float(word.lower().replace("d", "e"))
        except ValueError:
            raise InputError(f"{self.place(position)}: {word[:30]!r} is not a number") from None
