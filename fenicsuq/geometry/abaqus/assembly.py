"""Carrying out the cards of Abaqus input, those of a part once for each of its instances."""

from collections.abc import Callable, Iterator

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.abaqus import generation
from fenicsuq.geometry.abaqus.cards import Card
from fenicsuq.geometry.abaqus.definitions import Definitions

_ACTIONS: dict[str, Callable[[Definitions, Card], None]] = {
    "NODE": Definitions.read_nodes,
    "SYSTEM": Definitions.read_system,
    "ELEMENT": Definitions.read_elements,
    "USERELEMENT": Definitions.read_user_element,
    "NSET": Definitions.read_set,
    "ELSET": Definitions.read_set,
    "SURFACE": Definitions.read_surface,
    "TIE": Definitions.read_tie,
    "SOLIDSECTION": Definitions.read_section,
    "SHELLSECTION": Definitions.read_section,
    "NGEN": generation.generate_nodes,
    "NFILL": generation.fill_nodes,
    "NCOPY": generation.copy_nodes,
    "ELGEN": generation.generate_elements,
    "ELCOPY": generation.copy_elements,
    **dict.fromkeys(["NMAP", "IMPORT", "SYMMETRICMODELGENERATION"], generation.refuse),
}


def assemble(cards: list[Card], notes: list[str]) -> Definitions:
    model, rest = Definitions(), iter(cards)
    parts: dict[str, tuple[str, list[Card]]] = {}
    has_instances, used = any(card.keyword == "INSTANCE" for card in cards), set()
    for card in rest:
        if card.keyword == "PART":
            parts[card.option("NAME").upper()] = card.option("NAME"), list(_until("ENDPART", rest))
        if card.keyword == "INSTANCE" or (card.keyword == "PART" and not has_instances):
            used.add(part := card.option("PART", card.option("NAME")).upper())
            if part not in parts:
                raise InputError(f"{card.place} is an instance of a part that the file does not define")
            own = list(_until("ENDINSTANCE", rest)) if has_instances else []
            # One part without an assembly may as well be the model, whose later cards then need no prefix.
            is_alone = not has_instances and sum(other.keyword == "PART" for other in cards) == 1
            _add_instance(model, "" if is_alone else card.option("NAME", part), card, parts[part][1] + own)
        else:
            _apply(model, card)
    if unused := [name for key, (name, _) in parts.items() if key not in used]:
        notes.append(f"The mesh leaves out these parts, which have no instance: {', '.join(unused)}.")
    return model


def _until(end: str, cards: Iterator[Card]) -> Iterator[Card]:
    for card in cards:
        if card.keyword == end:
            return
        yield card
    raise InputError(f"an *End {end[3:].title()} is missing; it may have been cut short")


def _add_instance(model: Definitions, name: str, position: Card, cards: list[Card]) -> None:
    model.instances += [name] * bool(name)
    model.scope, model.system, start = model.instances.index(name), None, len(model.nodes)
    for card in cards:
        _apply(model, card)
    if name and not any(card.keyword.endswith("SECTION") for card in cards):  # Any set may be meant for one.
        model.bodies |= {("NSET", name, key[2]) for key in model.sets if key[:2] == ("ELSET", name)}
    _apply(model, position, lambda *_: _move(model, list(model.nodes)[start:], position))
    model.scope, model.system = 0, None


def _move(model: Definitions, tags: list[int], position: Card) -> None:
    if tags and position.lines:
        points = generation.moved(np.array([model.nodes[tag] for tag in tags]), position)
        model.nodes.update(zip(tags, points.tolist(), strict=True))


def _apply(model: Definitions, card: Card, action: Callable[[Definitions, Card], None] | None = None) -> None:
    try:
        if action := action or _ACTIONS.get(card.keyword):
            with np.errstate(all="raise", under="ignore"):
                action(model, card)
    except InputError as error:
        raise InputError(f"under {card.place}, {error}") from None
    except KeyError as error:
        raise InputError(f"{card.place} uses {model.label(error.args[0])} before it is defined") from None
    except (ValueError, IndexError, ArithmeticError) as error:
        raise InputError(f"the data under {card.place} are not sound for *{card.keyword} ({error})") from None
