"""Reads users' tables and formulas. This is the one place that knows pandas, Polars, Arrow and Formulaic.

Throughout, a "gap" is a missing value. A "typed" column or series is one that `columns.with_standard_type` has
converted. To "refuse" is to raise an `ElsurveyError`.
"""
