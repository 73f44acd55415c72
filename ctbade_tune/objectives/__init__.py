"""This package provides the 30 test functions of the CTbADE paper."""

from ctbade_tune.objectives.objective import NAMES, Objective, get

__all__ = ["NAMES", "Objective", "get"]
