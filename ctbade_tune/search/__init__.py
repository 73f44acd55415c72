"""The strategies, for those who want other than their default settings."""

from ctbade_tune.search.code import CoDE
from ctbade_tune.search.ctbade import CTbADE
from ctbade_tune.search.de import DE
from ctbade_tune.search.desap import DESAP
from ctbade_tune.search.epsde import EPSDE
from ctbade_tune.search.jade import JADE
from ctbade_tune.search.jde import JDE
from ctbade_tune.search.mde_pbx import MDEpBX
from ctbade_tune.search.p_ade import PADE
from ctbade_tune.search.random_search import RandomSearch
from ctbade_tune.search.screened import Screened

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
