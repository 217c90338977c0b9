"""Fitting one specification, with no choice left to make."""
