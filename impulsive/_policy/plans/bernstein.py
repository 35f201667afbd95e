"""Polynomials on [0, 1] in Bernstein's basis, by de Casteljau's algorithm (Farouki 2012).

A polynomial lies between its least and its greatest coefficient. So bounds on the coefficients
hold a control, or a constraint, at all times and not only at some points.
"""

from itertools import pairwise
from math import comb
from typing import Any

import numpy as np

DEGREE = 2  # of a control within a stage; the value's error then falls as the sixth power
NODES = np.linspace(0, 1, 5)  # the shares of a stage at which a path constraint is interpolated
TO_NODES = np.column_stack([comb(4, j) * NODES**j * (1 - NODES) ** (4 - j) for j in range(5)])
FROM_NODES = np.linalg.inv(TO_NODES)


def blossom(coefficients: Any, shares: list[Any]) -> Any:
    """De Casteljau's steps, each at a share of its own. The coefficients are on the last axis."""
    points = [coefficients[..., j] for j in range(DEGREE + 1)]
    for share in shares:
        points = [a + (b - a) * share for a, b in pairwise(points)]
    return points[0]


def value(coefficients: Any, share: Any) -> Any:
    return blossom(coefficients, [share] * DEGREE)


def restricted(coefficients: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The coefficients of the same polynomials on [low, high], for each row."""
    shares = lambda j: [low[:, None]] * (DEGREE - j) + [high[:, None]] * j
    return np.stack([blossom(coefficients, shares(j)) for j in range(DEGREE + 1)], -1)
