"""How likely it is that counts of lost packets came about by chance."""

import math
from typing import NamedTuple


class Sample(NamedTuple):
    lost: int
    of: int

    @property
    def rate(self) -> float:
        return self.lost / self.of if self.of else 0.0

    def __str__(self) -> str:
        return f"{100 * self.rate:.3g}% ({self.lost} of {self.of})"


def at_least(hits: int, tries: int, chance: float) -> float:
    """The upper tail of the binomial distribution, or 1 where that is a half or more."""
    if hits <= tries * chance:
        return 1.0
    if hits > tries or chance <= 0:
        return 0.0
    ways = math.lgamma(tries + 1) - math.lgamma(hits + 1) - math.lgamma(tries - hits + 1)
    term, total = math.exp(ways + hits * math.log(chance) + (tries - hits) * math.log1p(-chance)), 0.0
    while term > total * 1e-6:
        total += term
        term *= (tries - hits) / (hits + 1) * chance / (1 - chance)
        hits += 1
    return total


def of_losing_more(sample: Sample, other: Sample) -> float:
    """The chance of losses this uneven, if both lose at one rate."""
    if not other.of:
        return 1.0
    return at_least(sample.lost, sample.lost + other.lost, sample.of / (sample.of + other.of))


def of_losing_no_more(sample: Sample, rate: float) -> float:
    """The chance of so few losses at this rate."""
    return at_least(sample.of - sample.lost, sample.of, 1 - rate)
