"""Stocks harvested in pulses or seasons: ordinary systems, with their closed forms."""

from impulsive import _formats
from impulsive.models._harvesters import TrialAndError
from impulsive.models._leslie import HarvestPlan, Leslie, best_harvest, leslie_matrix
from impulsive.models._prey import prey_consumption
from impulsive.models._pulse_logistic import PulseLogistic
from impulsive.models._recapture import RecaptureEstimate, estimate_from_recaptures
from impulsive.models._recruitment import ThresholdHarvest
from impulsive.models._refugium import Refugium

__all__ = [
    "HarvestPlan",
    "Leslie",
    "PulseLogistic",
    "RecaptureEstimate",
    "Refugium",
    "ThresholdHarvest",
    "TrialAndError",
    "best_harvest",
    "estimate_from_recaptures",
    "leslie_matrix",
    "prey_consumption",
]

_formats.give_stored_names(__name__)
