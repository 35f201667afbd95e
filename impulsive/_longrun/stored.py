"""This layer's lines in the tables of `_formats.py`. The names on the left never change."""

PRIVATE = {
    "Cycle": "_longrun.orbit._Cycle",
    "CycleMap": "_longrun.maps.CycleMap",
    "FlowMap": "_longrun.maps.FlowMap",
    "Kind": "_longrun.cycles.Kind",
    "LaggedCycle": "_longrun.lagged.orbit.LaggedCycle",
    "LaggedFound": "_longrun.lagged.orbit.Found",
    "LaggedGrid": "_longrun.lagged.laps.Grid",
    "LaggedMultipliers": "_longrun.lagged.orbit.Multipliers",
    "LaggedPoint": "_longrun.lagged.laps.Point",
    "Near": "_longrun.large.slopes.Near",
    "ReturnMap": "_longrun.maps.ReturnMap",
    "Spectrum": "_longrun.large.unread.Spectrum",
    "Verdict": "_longrun.laps.Verdict",
}

MOVED_SINCE_VERSION_1: dict[str, str] = {}
