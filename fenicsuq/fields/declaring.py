"""From what users say about fields to what a model needs to know of them."""

from functools import partial
from typing import Any

import numpy as np

from fenicsuq.errors import InputError, require_count
from fenicsuq.fields.field import BoundField
from fenicsuq.fields.joint.group import Group
from fenicsuq.fields.kl.basis import MAX_TERMS
from fenicsuq.fields.marginals import as_marginal
from fenicsuq.fields.member import Declaration, Member, Setting
from fenicsuq.fields.region import Region


def declared(member: Member, group: Group | None = None, place: int = 0) -> Declaration:
    """Of a field or parameter that is alone, or has this place in a group."""
    whole = group or Group((member,), np.eye(1))
    return Declaration(
        member.marginal,
        partial(_bind_plain, member) if group is None and member.is_plain else partial(_bind_joint, whole),
        whole.fields[0].subdomain if whole.fields else None,
        steps=max(1, *(len(each.terms) for each in whole.members)),
        is_scalar=member.structure is None,
        needs_normal_inputs=whole.is_on_grids,
        member=member,
        group=group,
        place=place,
    )


def _bind_plain(member: Member, region: Region) -> BoundField[Any]:
    assert member.structure is not None
    return member.build(
        Setting(member.structure.covariance, as_marginal(member.marginal), region, member.box)
    )


def _bind_joint(group: Group, region: Region) -> BoundField[Any]:
    from fenicsuq.fields.joint.bound import JointField  # SciPy's linear algebra is slow to import

    return JointField(group, region)


def require_modes(modes: int) -> None:
    require_count("modes", modes, least=0)
    if modes > MAX_TERMS:
        raise InputError(f"modes must be at most {MAX_TERMS}, not {modes}")
