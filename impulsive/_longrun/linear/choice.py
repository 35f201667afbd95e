"""Which linearisation a search takes. Nothing else in a search goes by the size of the state."""

from typing import NamedTuple

from impulsive._longrun.linear.dense import Dense
from impulsive._longrun.linear.interface import Linearisation
from impulsive._longrun.linear.krylov import Krylov
from impulsive._longrun.maps.base import Map

_SMALL = 40  # states, past which products are quicker than a matrix
_WITHIN_REACH = 400  # a matrix still copes with multipliers that crowd the unit circle
_WHOLE_BRANCH = 200  # a branch keeps its whole spectra, and a matrix for each point
_WITH_TOTALS = 2048  # the proof of a total costs the cube of the size: here, some seconds


class Choice(NamedTuple):
    is_dense: bool
    may_turn_dense: bool  # where a Krylov basis proves too short
    can_prove_totals: bool
    has_whole_branches: bool


def choice_for(size: int, has_failed_without: bool) -> Choice:
    is_within_reach = size <= _WITHIN_REACH
    is_dense = size <= _SMALL or (has_failed_without and is_within_reach)
    return Choice(
        is_dense, is_within_reach and not is_dense, size <= _WITH_TOTALS, size <= _WHOLE_BRANCH
    )


def linearisation_of(map: Map) -> Linearisation:
    """A past is many numbers, however small the state."""
    return Dense() if map.is_dense and map.past is None else Krylov()
