"""The data container, and the ways data get into it."""
