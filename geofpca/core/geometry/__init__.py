"""The spaces that a fit lives in: spline bases, the Stiefel manifold and the parameters."""
