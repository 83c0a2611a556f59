"""The means of a sounding's readings over intervals of depth."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fenicsuq.fields.site.measurements import Measurement

_ON_BOUNDARY = 1e-9
"""In intervals. A depth of 0.3 begins the fourth interval of 0.1, whatever its round-off."""


def averaged(
    readings: Sequence[Measurement], interval: float, axis: int, terms: int
) -> Iterator[Measurement]:
    """One for each hole and interval, under the line of its first reading.

    The depth is the sum of the last `terms` summands of the coordinate `axis`, so that the intervals count
    from the ground in a level too.
    """
    soundings = defaultdict(list)
    for reading in readings:
        place = [sum(own[:-terms] if n == axis else own) for n, own in enumerate(reading.summands)]
        soundings[reading.path, reading.hole, *place].append(reading)
    for sounding in soundings.values():
        depths = np.array([sum(reading.summands[axis][-terms:]) for reading in sounding]) / interval
        depths *= -1 if depths.sum() < 0 else 1
        # The last interval holds its lower end too, or one reading would stand for a whole interval.
        last = math.ceil(depths.max() - _ON_BOUNDARY) - 1
        groups = defaultdict(list)
        for number, reading in zip(np.minimum(np.floor(depths + _ON_BOUNDARY), last), sounding, strict=True):
            groups[number].append(reading)
        for group in groups.values():
            summands = [list(own) for own in group[0].summands]
            summands[axis] = np.mean([reading.summands[axis] for reading in group], axis=0).tolist()
            value = math.fsum(reading.value for reading in group) / len(group)
            noise = math.hypot(*(reading.noise for reading in group)) / len(group)
            yield group[0]._replace(summands=summands, value=value, noise=noise)
