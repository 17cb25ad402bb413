"""Compiled Kalman-family estimators for any small state-space model."""

from kalman.bounds import crlb
from kalman.errors import InputError
from kalman.families import Binomial, NegativeBinomial, Normal, Poisson
from kalman.filtering import filter, smooth
from kalman.joint import augmented, iterative_wls
from kalman.model import StateSpaceModel
from kalman.regression import wls

__all__ = [
    "Binomial",
    "InputError",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StateSpaceModel",
    "augmented",
    "crlb",
    "filter",
    "iterative_wls",
    "smooth",
    "wls",
]
