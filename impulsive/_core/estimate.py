"""A value that is not known exactly, with how far off it may be."""

from dataclasses import dataclass

import jax

from impulsive._core.arrays import PyTree, summary

_NORMAL_95 = 1.959963984540054  # standard errors, each way, that hold 95 % of a normal distribution


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A number, an array or a tree of them, with its uncertainty. It is a JAX pytree.

    Attributes
    ----------
    value
        The best estimate.
    stderr
        Its standard error, laid out as `value`.
    low, high
        The ends of its interval: by default a normal one of 95 %.
    """

    value: PyTree
    stderr: PyTree
    low: PyTree = None
    high: PyTree = None

    def __post_init__(self) -> None:
        for name, reach in ("low", -_NORMAL_95), ("high", _NORMAL_95):
            if getattr(self, name) is None:
                end = jax.tree.map(lambda x, s, k=reach: x + k * s, self.value, self.stderr)
                object.__setattr__(self, name, end)

    def __repr__(self) -> str:
        return summary("Estimate", **vars(self))


_FIELDS = "value", "stderr", "low", "high"


def _flatten(estimate: Estimate) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], None]:
    return [(jax.tree_util.GetAttrKey(name), getattr(estimate, name)) for name in _FIELDS], None


def _unflatten(_: None, parts: PyTree) -> Estimate:
    # JAX fills a tree with things that are not numbers, so nothing may be computed from them.
    estimate = object.__new__(Estimate)
    vars(estimate).update(zip(_FIELDS, parts, strict=True))
    return estimate


jax.tree_util.register_pytree_with_keys(Estimate, _flatten, _unflatten)
