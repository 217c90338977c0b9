"""Reading longitudinal data from files, as people really save them."""
