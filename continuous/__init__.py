"""Stocks that grow and are harvested continuously: ordinary systems, with their closed forms."""

from continuous._growth import Logistic, Malthus
from continuous._harvest import Quota, Schaefer
from continuous._patches import PulsedReserve
from continuous._production_fit import ProductionFit, fit_production
from continuous._reading import read_records
from continuous._reserves import ReserveA, ReserveB
from continuous._stock_fit import StockFit, fit_schaefer
from continuous._stock_plots import plot_fit, plot_kobe
from impulsive import _formats

__all__ = [
    "Logistic",
    "Malthus",
    "ProductionFit",
    "PulsedReserve",
    "Quota",
    "ReserveA",
    "ReserveB",
    "Schaefer",
    "StockFit",
    "fit_production",
    "fit_schaefer",
    "plot_fit",
    "plot_kobe",
    "read_records",
]

_formats.give_stored_names(__name__)
