"""The sigmas of several series."""

import operator
from typing import Any


class Sigmas(dict[Any, float]):
    """A sigma for each series. Where one number is needed, it stands for their pooled value."""

    pooled: float

    def __float__(self) -> float:
        return self.pooled

    def __format__(self, spec: str) -> str:
        return format(self.pooled, spec) if spec else str(self)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.pooled, digits)


def _as_number(function: Any, is_reflected: bool) -> Any:
    if is_reflected:
        return lambda self, other: function(other, self.pooled)
    return lambda self, other: function(self.pooled, other)


for _name in "add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge":
    setattr(Sigmas, f"__{_name}__", _as_number(getattr(operator, _name), False))
    if len(_name) > 2:
        setattr(Sigmas, f"__r{_name}__", _as_number(getattr(operator, _name), True))
