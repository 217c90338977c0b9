"""A Bayesian cross-check of a fit: sample the same model with PyMC, and compare the answers."""

from geofpca.errors import require as _require

for _module in ("arviz", "nutpie", "pymc"):
    _require(_module, "bayes")

from .comparison import compare  # noqa: E402
from .graph import mle_point, model  # noqa: E402
from .pictures import plot  # noqa: E402
from .posterior import sample  # noqa: E402
from .prior import Priors  # noqa: E402

__all__ = ["Priors", "compare", "mle_point", "model", "plot", "sample"]
