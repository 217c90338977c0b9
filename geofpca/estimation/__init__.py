"""From data and options to a chosen model, and the record of how it was found."""
