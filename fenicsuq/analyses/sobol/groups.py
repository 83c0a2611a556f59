"""The groups of inputs whose indices are sought."""

import numbers
from collections.abc import Iterable, Mapping

import numpy as np

from fenicsuq.analyses.noise import noisy_groups
from fenicsuq.errors import InputError, require_choice
from fenicsuq.model import Index, Simulator
from fenicsuq.wrapper import columns_within

type StatedGroups = Mapping[str, Iterable[int | str] | int | str]
type Groups = dict[str, list[int]]
"""The columns of each on the finest index."""

_MOST_UNNAMED = 100  # each costs a solve in every sample


def choose_groups(model: Simulator, stated: StatedGroups | None) -> Groups:
    count = model.dimension(model.max_index)
    own = {name: columns.tolist() for name, columns in model.input_groups(model.max_index).items()}
    if stated is None and not own and count > _MOST_UNNAMED:
        raise InputError(
            f"the model has {count:,} inputs without names, and each index takes a solve for every sample; "
            'gather them, as in groups={"load": [0], "soil": range(1, 100)} or --group soil=1-99'
        )
    if stated is None:
        return own or {f"xi[{column}]": [column] for column in range(count)}
    if not isinstance(stated, Mapping) or not stated or not all(isinstance(name, str) for name in stated):
        raise InputError(f'groups must be a dictionary such as {{"soil": [0, 1, 2]}}, not {stated!r}')
    return {name: _columns(name, members, own, count) for name, members in stated.items()}


def _columns(name: str, members: Iterable[int | str] | int | str, own: Groups, count: int) -> list[int]:
    listed = list(members) if isinstance(members, Iterable) and not isinstance(members, str) else [members]
    if not listed:
        raise InputError(f"the group {name!r} is empty; give it columns of xi, or names of fields")
    columns: set[int] = set()
    for member in listed:
        if isinstance(member, str):
            require_choice("field or parameter", member, own)
            columns.update(own[member])
        elif (
            isinstance(member, numbers.Integral) and not isinstance(member, bool) and 0 <= int(member) < count
        ):
            columns.add(int(member))
        else:
            raise InputError(f"the group {name!r} holds {member!r}; the columns of xi are 0 to {count - 1}")
    return sorted(columns)


def noise_by_group(model: Simulator, stated: StatedGroups | None, groups: Groups) -> dict[str, list[str]]:
    """The fields whose noise each group takes along: those that it names, or of which it has all columns."""
    own, noisy = model.input_groups(model.max_index), noisy_groups(model)

    def has(group: str, field: str) -> bool:
        if len(own[field]):
            return set(own[field].tolist()) <= set(groups[group])
        return field in np.atleast_1d(np.array(group if stated is None else stated[group], dtype=object))

    return {group: [field for field in noisy if has(group, field)] for group in groups}


def masks(model: Simulator, groups: Groups, index: Index) -> np.ndarray:
    """(groups, inputs of `index`): which inputs are whose."""
    there = columns_within(model, index, model.max_index)
    return np.array([np.isin(there, columns) for columns in groups.values()])
