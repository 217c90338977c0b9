"""Finding the optimum of one given model."""
