"""Choosing among specifications. docs/choosing.md states the rule."""
