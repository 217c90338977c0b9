"""A Bayesian cross-check of a fit: sample the same model with PyMC, and compare the answers."""

try:
    import arviz as _arviz  # noqa: F401
    import nutpie as _nutpie  # noqa: F401
    import pymc as _pymc  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"geofpca.bayes needs PyMC, ArviZ and nutpie, and {error.name} is missing. In the "
        'geofpca folder, run: pip install ".[bayes]"'
    ) from error

from .comparison import compare
from .graph import mle_point, model
from .pictures import plot
from .posterior import sample
from .prior import Priors

__all__ = ["Priors", "compare", "mle_point", "model", "plot", "sample"]
