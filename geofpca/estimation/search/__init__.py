"""Fitting one specification, and choosing among several. docs/choosing.md states the rule."""
