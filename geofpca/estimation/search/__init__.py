"""The third stage: the search for a model. docs/choosing.md says how it chooses."""
