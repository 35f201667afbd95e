"""This layer's lines in the tables of `_formats.py`. The names on the left never change."""

PRIVATE = {
    "CycleMap": "_longrun.maps.base.StroboscopicMap",
    "FixedPoint": "_longrun.fixed_point.FixedPoint",
    "FlowMap": "_longrun.maps.flow.FlowMap",
    "Kind": "_longrun.maps.periods.Kind",
    "LaggedGrid": "_longrun.maps.delay.Mesh",
    "LaggedPoint": "_longrun.maps.delay.Segment",
    "LazySpectrum": "_longrun.spectra.Spectrum",
    "ReturnMap": "_longrun.maps.poincare.PoincareMap",
    "Root": "_longrun.search.root.Root",
    "Slide": "_longrun.maps.rest.Slide",
    "Totals": "_longrun.search.totals.Totals",
    "Verdict": "_longrun.maps.cycle.Verdict",
    # These are only read.
    "Cycle": "_longrun.earlier_forms.Cycle",
    "LaggedCycle": "_longrun.earlier_forms.LaggedCycle",
    "LaggedFound": "_longrun.earlier_forms.LaggedFound",
    "LaggedMultipliers": "_longrun.earlier_forms.LaggedMultipliers",
    "Near": "_longrun.earlier_forms.Near",
    "Spectrum": "_longrun.earlier_forms.LargeSpectrum",
}

MOVED_SINCE_VERSION_1 = {
    "_longrun.cycles.Kind": PRIVATE["Kind"],
    "_longrun.maps.CycleMap": PRIVATE["CycleMap"],
    "_longrun.maps.ReturnMap": PRIVATE["ReturnMap"],
    "_longrun.orbit._Cycle": PRIVATE["Cycle"],
}
