"""This package holds a study's result, its recommendations and its reports."""
