"""A warning for `system.params["E"] = 0.2`, which changes only a copy.

The copy must stay a plain dict, for JAX treats a subclass as a leaf. So the caller's next few
instructions are read instead.
"""

import dis
import inspect
import warnings
from functools import lru_cache
from types import CodeType

_CHANGING_METHODS = "update", "clear"
_STORES = "STORE_SUBSCR", "DELETE_SUBSCR"


def warn_if_assigned_into() -> None:
    """Call it from a property. It warns if the property's reader goes on to change the value."""
    frame = inspect.currentframe()
    reader = frame and frame.f_back and frame.f_back.f_back
    if reader and _changes_it(reader.f_code, reader.f_lasti):
        warnings.warn(
            "system.params is a copy, so this change is lost. A System cannot be changed: write "
            "system = system.replace(E=0.2).",
            stacklevel=3,
        )


@lru_cache(maxsize=1024)
def _changes_it(code: CodeType, position: int) -> bool:
    later = [step for step in dis.get_instructions(code) if step.offset > position][:6]
    names = [step.opname for step in later if step.opname != "EXTENDED_ARG"] + [""] * 3
    if names[0] in ("LOAD_ATTR", "LOAD_METHOD"):
        return later[0].argval in _CHANGING_METHODS
    # One key, and then a store, or the two copies with which `+=` begins.
    is_key = names[0].startswith("LOAD_") and names[0].count("LOAD_") == 1
    return is_key and (names[1] in _STORES or names[1:3] == ["COPY", "COPY"])
