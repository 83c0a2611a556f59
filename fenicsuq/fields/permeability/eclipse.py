"""What the keywords of an Eclipse deck do to the permeability. Where simulators differ, we follow OPM."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError
from fenicsuq.fields.permeability import keywords
from fenicsuq.fields.permeability.cells import GridValues, Shape, agreed_grid, check_count
from fenicsuq.fields.permeability.keywords import COMPONENTS, DeckRecord, Keyword
from fenicsuq.fields.permeability.number_text import NumberText
from fenicsuq.model import Array

type Box = tuple[slice, ...]
type Selection = Box | NDArray[np.bool_]

_DEFAULT = -math.inf  # stands for `3*` in an array, which keeps the earlier values
_ESSENTIAL = (*COMPONENTS, "ACTNUM")
_REGIONS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
_NOT_APPLIED = re.compile(
    r"MULT[XYZ]-?|MULTFLT|MULTREGT|TRAN[XYZ]|NTG|NNC|EDITNNCR?|MINPVV?|MINPORV|GDFILE|CARFIN|RADFIN4?|REFINE"
)
_WITH_NUMBER: dict[str, Callable[[Array, float], Array | float]] = {
    **dict.fromkeys(["EQUALS", "EQUALREG"], lambda _, number: number),
    **dict.fromkeys(["MULTIPLY", "MULTIREG"], np.multiply),
    **dict.fromkeys(["ADD", "ADDREG"], np.add),
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# OPERATE's formulas, of the target's old values, the source x, and the constants a and b.
_FORMULAS: dict[str, Callable[[Array, Array, float, float], Array]] = {
    "COPY": lambda old, x, a, b: x,
    "ABS": lambda old, x, a, b: np.abs(x),
    "INV": lambda old, x, a, b: 1 / x,
    "LOGE": lambda old, x, a, b: np.log(x),
    "LOG10": lambda old, x, a, b: np.log10(x),
    "SLOG": lambda old, x, a, b: 10 ** (a + b * x),
    "ADDX": lambda old, x, a, b: x + a,
    "MULTX": lambda old, x, a, b: a * x,
    "MULTA": lambda old, x, a, b: a * x + b,
    "MULTP": lambda old, x, a, b: a * x**b,
    "POLY": lambda old, x, a, b: old + a * x**b,
    "MULTIPLY": lambda old, x, a, b: old * x,
    "MINLIM": lambda old, x, a, b: np.maximum(x, a),
    "MAXLIM": lambda old, x, a, b: np.minimum(x, a),
}


def read_deck(path: str, text: str, grid: Shape | None) -> GridValues:
    notes: list[str] = []
    found = list(keywords.read_keywords(path, text, notes))
    for keyword in found:
        if keyword.name in ("DIMENS", "SPECGRID"):
            counts = keyword.records[0].items()[:3]
            if len(counts) < 3 or not all(count.isdecimal() for count in counts):
                raise InputError(f"{keyword.place}: {keyword.name} needs three whole numbers")
            grid = agreed_grid(path, grid, tuple(map(int, counts)))
    deck = _Deck(agreed_grid(path, grid))
    with np.errstate(all="ignore"):  # what is not finite is refused at the end, if its cell is active
        for keyword in found:
            deck.apply(keyword)
    return deck.cells(path, notes)


@dataclass
class _Property:
    """Values (nx, ny, nz), NaN where there are none, and for each the number of the record that gave it."""

    values: Array
    sources: NDArray[np.int32]


@dataclass
class _Deck:
    grid: Shape
    box: Box = (slice(None),) * 3
    default_regions: str = "FLUXNUM"
    properties: dict[str, _Property] = field(default_factory=dict)
    places: list[Callable[[Shape], str]] = field(default_factory=list)  # of each record, given a cell
    from_top_layer: dict[str, list[int]] = field(default_factory=dict)
    named: dict[str, None] = field(default_factory=dict)  # keywords and arrays, in order

    def apply(self, keyword: Keyword) -> None:
        name = keyword.name
        self.named[name] = None
        if name == "ENDBOX" or name in keywords.SECTIONS:
            self.box = _Deck.box
        elif name == "GRIDOPTS":
            has_multnum = re.fullmatch(r"0*[1-9]\d*", "".join(keyword.records[0].items()[1:2]))
            self.default_regions = "MULTNUM" if has_multnum else "FLUXNUM"
        elif name == "BOX":
            try:
                self.box = self._box(keyword.records[0].items(), self.box)
            except ValueError as error:
                raise _cannot_apply(name, keyword.records[0], error) from None
        elif name in keywords.ARRAYS:
            try:
                self._read_array(keyword)
            except InputError:
                if name in _ESSENTIAL:
                    raise
                self.properties.pop(name, None)  # its fault matters only if the permeability is made from it
        elif name in (*keywords.BOX_OPERATIONS, *keywords.REGION_OPERATIONS):
            self._operate(keyword)
        else:
            self.properties.pop(name, None)  # an array that we do not read replaces what operations gave it

    def _box(self, items: list[str], current: Box) -> Box:
        """No limits keep the current box. Among others, a default is the edge of the grid."""
        if not any(items):
            return current
        edges = [edge for count in self.grid for edge in (1, count)]
        if any(items[6:]) or not all(item.isdecimal() for item in items if item):
            raise ValueError("a box is six whole numbers, and a lone slash must follow the last record")
        limits = [int(item or edge) for item, edge in zip(items + [""] * 6, edges, strict=False)]
        box = tuple(slice(first - 1, last) for first, last in zip(limits[::2], limits[1::2], strict=True))
        if not all(0 <= side.start < side.stop <= count for side, count in zip(box, self.grid, strict=True)):
            raise ValueError(f"the box is not within the grid of {self.grid}")
        return box

    def _region(self, number: str, name: str) -> Selection:
        name = _REGIONS.get(name, name) or self.default_regions
        regions = self._values(name)
        if np.isnan(regions[self._is_active()]).any():
            raise ValueError(f"{name} is not given for every cell")
        return regions == int(number)

    def _is_active(self) -> NDArray[np.bool_]:
        return self._target("ACTNUM").values != 0

    def _values(self, name: str) -> Array:
        if name not in self.properties:
            raise ValueError(f"{name} has no values that could be read before this line")
        return self.properties[name].values

    def _target(self, name: str) -> _Property:
        if name not in self.properties:
            values = np.full(self.grid, 1.0 if name in ("ACTNUM", "NTG") else np.nan)
            self.properties[name] = _Property(values, np.full(self.grid, -1, dtype=np.int32))
        return self.properties[name]

    def _assign(
        self, name: str, cells: Selection, values: Array | float, place: Callable[[Shape], str]
    ) -> None:
        target = self._target(name)
        target.values[cells], target.sources[cells] = values, len(self.places)
        self.places.append(place)

    def _read_array(self, keyword: Keyword) -> None:
        name, (record,) = keyword.name, keyword.records
        sides = [range(count)[side] for side, count in zip(self.box, self.grid, strict=True)]
        shape = tuple(map(len, sides))
        text = re.sub(r"\*(?=\s|$)", f"*{_DEFAULT}", record.text)
        numbers = NumberText.cleaned(record.path, text, record.line, (math.prod(shape),))
        values, repeats = numbers.parse()
        check_count(f"{keyword.place}: {name}{' in its BOX' * (shape != self.grid)}", repeats.sum(), shape)

        def place(cell: Shape) -> str:
            within = [side.index(number) for side, number in zip(sides, cell, strict=True)]
            return numbers.place_of_value(int(np.ravel_multi_index(within, shape, order="F")))

        given = np.full(self.grid, _DEFAULT)
        given[self.box] = np.repeat(values, repeats).reshape(shape, order="F")
        is_given = given != _DEFAULT
        self._assign(name, is_given, given[is_given], place)
        below = (self._target(name).sources < 0) & is_given[..., :1]
        if name in (*COMPONENTS, "PORO") and below.any():
            self.from_top_layer.setdefault(name, []).append(len(self.places))
            top = np.broadcast_to(given[..., :1], self.grid)
            self._assign(name, below, top[below], lambda cell: place((*cell[:2], 0)))

    def _operate(self, keyword: Keyword) -> None:
        box = self.box
        for record in keyword.records:
            items = record.items() + [""] * 13
            target = items[keyword.name in ("COPY", "COPYREG")]
            self.named[target] = None
            if target not in COMPONENTS and re.fullmatch(keywords.PERMEABILITY, target):
                raise _cannot_apply(keyword.name, record, "only PERMX, PERMY and PERMZ are supported")
            if keyword.name in keywords.BOX_OPERATIONS:
                limits = {"OPERATE": items[1:7], "COPYBOX": items[7:]}.get(keyword.name, items[2:])
                try:
                    box = self._box(limits, box)
                except ValueError as error:
                    raise _cannot_apply(keyword.name, record, error) from None
            try:
                if not re.fullmatch(r"[A-Z][\w+-]*", target):
                    raise InputError(f"{target!r} is not the name of an array")
                cells, values = self._result(keyword.name, items, target, box)
                self._assign(target, cells, values, _always(record.place))
            except ValueError as error:
                if target in _ESSENTIAL or isinstance(error, InputError):
                    raise _cannot_apply(keyword.name, record, error) from None
                self.properties.pop(target, None)

    def _result(self, name: str, items: list[str], target: str, box: Box) -> tuple[Selection, Array | float]:
        """The cells that one record of an operation changes, and their new values."""
        cells: Selection = box
        if name == "COPYBOX":
            source = self._values(target)[self._box(items[1:7], self.box)]
            if source.shape != self._values(target)[box].shape:
                raise ValueError("the two boxes differ in shape")
            return box, source.copy()
        if name in ("OPERATE", "OPERATER"):
            if name == "OPERATER":
                cells = self._region(items[1], items[6] or "OPERNUM")
            formula, array, a, b = items[7:11] if name == "OPERATE" else items[2:6]
            if formula not in _FORMULAS:
                raise ValueError(f"the formula {formula} is not known")
            old, x = self._target(target).values[cells], self._values(array)[cells]
            return cells, _FORMULAS[formula](old, x, _number(a or "0"), _number(b or "0"))
        if name in keywords.REGION_OPERATIONS:
            cells = self._region(items[2], items[3])
        if name in ("COPY", "COPYREG"):
            return cells, self._values(items[0])[cells]
        if name.startswith("EQUAL") or target in ("ACTNUM", "NTG"):
            self._target(target)
        return cells, _WITH_NUMBER[name](self._values(target)[cells], _number(items[1]))

    def cells(self, path: str, notes: list[str]) -> GridValues:
        if "PERMX" not in self.properties:
            raise InputError(f"{path} has no PERMX keyword")
        active = self._is_active()
        if not np.all(self._values("ACTNUM") >= 0):
            raise InputError(f"{path}: ACTNUM must be 0 or 1 in every cell")
        components = [self.properties.get(name, self.properties["PERMX"]) for name in COMPONENTS]
        for name, component in zip(COMPONENTS, components, strict=True):
            if (unset := active & (component.sources < 0)).any():
                cell = tuple(int(number) + 1 for number in np.argwhere(unset)[0])
                raise InputError(f"{path}: {name} has no value in {unset.sum()} active cells, such as {cell}")
            if count := np.isin(component.sources[active], self.from_top_layer.get(name, [])).sum():
                notes.append(f"{name} is not given in {count} cells, which take the value of the top layer.")
        if missing := [name for name in COMPONENTS if name not in self.properties]:
            notes.append(f"there is no {' or '.join(missing)}, so PERMX is used instead.")
        if ignored := list(filter(_NOT_APPLIED.fullmatch, self.named)):
            notes.append(f"a simulator's flow also depends on {', '.join(ignored)}, which is not applied.")
        if "PORO" in self.properties and (count := np.sum(active & (self._values("PORO") == 0))):
            notes.append(
                f"{count} cells have no porosity; they stay open, though a simulator would drop them."
            )
        return GridValues(
            np.stack([component.values for component in components], axis=-1),
            lambda entry: self.places[components[entry[3]].sources[entry[:3]]](entry[:3]),
            notes,
            inactive=~active,
            allows_zero=True,
            is_downward=True,
        )


def _always(place: str) -> Callable[[Shape], str]:
    return lambda _: place


def _number(item: str) -> float:
    try:
        return float(item.replace("D", "E"))
    except ValueError:
        raise ValueError(f"{item!r} is not a number") from None


def _cannot_apply(name: str, record: DeckRecord, reason: object) -> InputError:
    return InputError(f"{record.place}: cannot apply {name} {' '.join(record.text.split())[:60]}: {reason}")
