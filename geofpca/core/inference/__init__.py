"""What an optimum says about its own errors: cross-validation and standard errors."""
