"""Whether the fingerprint in a store is a model's own, as far as the two can be compared."""

from enum import Enum, auto

from fenicsuq.fingerprints.digests import as_fingerprint


class Likeness(Enum):
    SAME = auto()
    OTHER = auto()
    UNKNOWN = auto()


def likeness(stored: str, present: str, *, is_portable: bool | None, is_same_python: bool) -> Likeness:
    """`is_portable` is what the store says of its fingerprints. The first release said nothing."""
    now = as_fingerprint(present)
    if stored in (now, now.released):
        return Likeness.SAME
    if is_portable is None:
        is_comparable = is_same_python or now.was_portable
    else:
        is_comparable = is_portable == now.is_portable and (is_same_python or is_portable)
    return Likeness.OTHER if is_comparable else Likeness.UNKNOWN
