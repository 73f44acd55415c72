"""This package exports the strategy classes, for use with settings other than the defaults."""

from ctbade_tune.search.de.classic import DE
from ctbade_tune.search.de.code import CoDE
from ctbade_tune.search.de.ctbade import CTbADE
from ctbade_tune.search.de.desap import DESAP
from ctbade_tune.search.de.epsde import EPSDE
from ctbade_tune.search.de.jade import JADE
from ctbade_tune.search.de.jde import JDE
from ctbade_tune.search.de.mde_pbx import MDEpBX
from ctbade_tune.search.de.p_ade import PADE
from ctbade_tune.search.random_search import RandomSearch
from ctbade_tune.search.screened.strategy import Screened

__all__ = [
    "DE",
    "DESAP",
    "EPSDE",
    "JADE",
    "JDE",
    "PADE",
    "CTbADE",
    "CoDE",
    "MDEpBX",
    "RandomSearch",
    "Screened",
]
