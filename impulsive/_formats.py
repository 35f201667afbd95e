"""The names by which pickles know our classes and functions.

A pickle names each by its module. Here the public ones take their package's name, and the private
ones get a place in its `_stored`, so any of them can move: only its line in `_PRIVATE` changes. The
names on the left of the tables are the stored format, and never change. Nor does a stored class
lose or rename a field without a `__setstate__` that reads the old one.
"""

import sys
from importlib import import_module
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from impulsive._longrun import stored as longrun
from impulsive._policy import stored as policy

_PRIVATE = {
    "impulsive": {
        **longrun.PRIVATE,
        **policy.PRIVATE,
        "Deciding": "_core.triggers.Deciding",
        "Earlier": "_integrate.problem.Earlier",
        "Elimination": "_linear.elimination.Elimination",
        "Fixed": "_core.system._Fixed",
        "Inputs": "_integrate.problem.Inputs",
        "Layout": "_core.state.Layout",
        "Listed": "_integrate.problem.Listed",
        "Method": "_integrate.steps.methods.Method",
        "Path": "_integrate.records.path.Path",
        "Periodic": "_integrate.problem.Periodic",
        "Plan": "_integrate.problem.SolveSpec",
        "Seed": "_integrate.problem.Seed",
        "Settings": "_integrate.problem.Settings",
        "Structure": "_linear.jacobian.Structure",
        "evaluate_backward": "_integrate.backward._evaluate",
        "evaluate_traced": "_integrate.records.traced.evaluate",
        "load_model": "_tracing.pickling._loaded",
        "trace_model": "_tracing.tracer.traced_anew",
        "constant_history": "_integrate.past.histories._constant",
        "timed_history": "_integrate.past.histories._of_time",
        "tsit5_weights": "_integrate.steps.methods._tsit5_weights",
        "weights_of": "_integrate.steps.methods.weights_of",
    },
    "impulsive.models": {
        "Laws": "_refugium.Laws",
        "follow_slope": "_harvesters._follow_slope",
        "grow_and_take": "_refugium.grow_and_take",
        "grown": "_recruitment._grown",
        "keep_or_reverse": "_harvesters._keep_or_reverse",
        "pulse_growth": "_pulse_logistic._growth",
        "spared": "_recruitment._spared",
    },
    "continuous": {
        "Beliefs": "_production_priors.Beliefs",
        "Retrospective": "_production_fit.Retrospective",
        "Surveys": "_records.Surveys",
        "catch_rate": "_harvest._catch_rate",
        "exponential": "_growth._exponential",
        "fished": "_harvest._fished",
        "fitted_catch": "_stock_fit._catch",
        "fitted_growth": "_stock_fit._growth",
        "fitted_pulse": "_stock_fit._pulse",
        "load_options": "_production_fit._loaded_options",
        "logistic_growth": "_growth.logistic_growth",
        "predicted_index": "_stock_fit._predicted_index",
        "production_catch": "_production._count_catch",
        "production_draw": "_production._draw_start",
        "production_flow": "_production._flow",
        "production_noise": "_production._noise",
        "production_observe": "_production.observe",
        "production_start": "_production._start",
        "quota_taken": "_harvest._quota_taken",
        "reserve_catch_rate": "_patches.catch_rate",
        "reserve_fished": "_patches._fished",
        "reserve_unfished": "_patches._unfished",
        "under_quota": "_harvest._under_quota",
    },
}

# Version 1 named the private modules. Whatever has left its place since then is put back there.
_MOVED_SINCE_VERSION_1 = {
    "impulsive": {
        **longrun.MOVED_SINCE_VERSION_1,
        **policy.MOVED_SINCE_VERSION_1,
        "_integrate.problem.Plan": "_integrate.problem.SolveSpec",
        "_tracing.model._traced_anew": "_tracing.tracer.traced_anew",
    },
}
# These lay at the package's top, and moved whole into `_core`.
_LOOSE_IN_VERSION_1 = "failures", "solution", "state", "status", "system", "triggers"


def give_stored_names(package: str) -> None:
    """Call it at the end of the package's `__init__`."""
    home: Any = sys.modules[package]
    home._stored = SimpleNamespace()
    for name in home.__all__:
        _rename(getattr(home, name), package, name)
    for name, place in _PRIVATE[package].items():
        setattr(home._stored, name, thing := _at(package, place))
        _rename(thing, package, f"_stored.{name}")
    for name in _LOOSE_IN_VERSION_1 if package == "impulsive" else ():
        sys.modules[f"{package}._{name}"] = import_module(f"{package}._core.{name}")
    for old, place in _MOVED_SINCE_VERSION_1.get(package, {}).items():
        module, _, name = f"{package}.{old}".rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, _at(package, place))


def _at(package: str, place: str) -> Any:
    module, _, name = f"{package}.{place}".rpartition(".")
    return getattr(import_module(module), name)


def _rename(thing: Any, package: str, name: str) -> None:
    if isinstance(thing, type):
        for key, method in vars(thing).items():  # a bound method is stored by its function's name
            if type(method) is FunctionType and method.__module__ == thing.__module__:
                _rename(method, package, f"{name}.{key}")
    thing.__module__, thing.__qualname__ = package, name
