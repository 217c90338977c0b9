"""A Gaussian mixture of scores that are seen only through noisy visits.

A subject's visits give its scores z the likelihood exp(bᵀz − zᵀAz / 2). In a group with mean μ and
covariance CCᵀ, with d = b − Aμ, t = Cᵀd and Q = I + CᵀAC, integrating z out leaves

    ℓ = (b + d)ᵀμ / 2 + (tᵀQ⁻¹t − log|Q|) / 2      ∂ℓ/∂μ = v = d − ACQ⁻¹t      ∂ℓ/∂C = vvᵀC − ACQ⁻¹

Nothing inverts A or C, so a subject may say nothing, and a group may have no spread. Subjects run
along the last axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from geofpca.core import Array
from geofpca.core.likelihood.gaussian import inverse_root

# Seeded starts for each number of groups, the steps that each gets, and the most subjects.
_STARTS, _FIRST_STEPS, _START_SUBJECTS = 8, 15, 2000
# A group's own covariance counts one more subject, who lies this squared distance from its mean in
# each standardised score. Otherwise it could shrink onto a few well-measured subjects.
_OWN_SPREAD = 0.1


class Evidence(NamedTuple):
    A: Array  # (r, r, n)
    b: Array  # (r, n)
    weights: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array, weights: Array) -> "Evidence":
        """From the scores' conditional moments under a standard normal prior."""
        spreads, axes = np.linalg.eigh(covariance.T)
        # Quadrature can leave a variance a little above the prior's.
        precision = (axes / spreads.clip(1e-10, 1)[:, None]) @ axes.mT
        A = np.ascontiguousarray((precision - np.eye(len(mean))).T)
        return cls(A, np.einsum("nij,jn->in", precision, mean), weights)

    def take(self, subjects: np.ndarray) -> "Evidence":
        return Evidence(*(own.take(subjects, -1) for own in self))


def _in_group(evidence: Evidence, mean: Array, root: Array) -> tuple[Array, Array, Array]:
    """ℓ, v and ACQ⁻¹."""
    A, b, _ = evidence
    AC, d = root.T @ A, b - mean @ A
    half, log_det = inverse_root(np.tensordot(root, AC, (0, 0)), 1.0)
    gain, t = np.einsum("ikn,kln->iln", AC, np.einsum("jkn,jln->kln", half, half)), root.T @ d
    z = np.einsum("kln,ln->kn", half, t)
    return (
        (mean @ (b + d) + (z * z).sum(0) - log_det) / 2,
        d - np.einsum("ikn,kn->in", gain, t),
        gain,
    )


class Mixture(NamedTuple):
    logits: Array  # (groups,)
    means: Array  # (groups, r)
    roots: Array  # (groups, r, r), or (1, r, r) if they share one

    @property
    def shares(self) -> Array:
        return softmax(self.logits)

    @property
    def each_root(self) -> Array:
        return np.broadcast_to(self.roots, (len(self.means), *self.roots.shape[1:]))

    @property
    def parameters(self) -> int:
        count, r = self.means.shape
        return count * (r + 1) - 1 + len(self.roots) * r * (r + 1) // 2

    def _joint(self, evidence: Evidence) -> tuple[Array, Array, Array]:
        each = (_in_group(evidence, *own) for own in zip(self.means, self.each_root, strict=True))
        logs, v, gain = map(np.array, zip(*each, strict=True))
        return logs + log_softmax(self.logits)[:, None], v, gain

    def probabilities(self, evidence: Evidence) -> Array:
        """Shape (groups, n)."""
        return softmax(self._joint(evidence)[0], axis=0)

    def log_likelihood(self, evidence: Evidence) -> float:
        """Up to a constant."""
        return float(logsumexp(self._joint(evidence)[0], axis=0) @ evidence.weights)

    def objective(self, evidence: Evidence) -> tuple[float, "Mixture"]:
        """What is maximised, and its gradient."""
        logs, v, gain = self._joint(evidence)
        total = logsumexp(logs, axis=0)
        chances = np.exp(logs - total) * evidence.weights
        pulls, value = v * chances[:, None], float(total @ evidence.weights)
        by_root = pulls @ v.mT @ self.each_root - np.einsum("gikn,gn->gik", gain, chances)
        if len(self.roots) == 1:
            by_root = by_root.sum(0, keepdims=True)
        else:
            inverse = np.linalg.inv(self.roots)
            value -= np.linalg.slogdet(self.roots)[1].sum() + _OWN_SPREAD * (inverse**2).sum() / 2
            by_root += _OWN_SPREAD * inverse.mT @ inverse @ inverse.mT - inverse.mT
        by_logit = chances.sum(1) - self.shares * evidence.weights.sum()
        return value, Mixture(by_logit, pulls.sum(2), by_root)


def _climbed(start: Mixture, evidence: Evidence, steps: int) -> tuple[float, Mixture]:
    cuts, n = np.cumsum([own.size for own in start])[:-1], evidence.weights.sum()
    # Well-measured subjects add large constants, which would loosen the relative tolerance.
    level = start.objective(evidence)[0]

    def unpacked(flat: Array) -> Mixture:
        return Mixture(
            *(a.reshape(own.shape) for a, own in zip(np.split(flat, cuts), start, strict=True))
        )

    def loss(flat: Array) -> tuple[float, Array]:
        value, gradient = unpacked(flat).objective(evidence)
        return (level - value) / n, np.concatenate(gradient, axis=None) / -n

    options = {"maxiter": steps, "ftol": 1e-4 / n, "maxcor": 20}
    found = minimize(
        loss, np.concatenate(start, axis=None), jac=True, method="L-BFGS-B", options=options
    )
    return level - found.fun * n, unpacked(found.x)


def _starts(evidence: Evidence, count: int, generator: np.random.Generator) -> Iterator[Mixture]:
    """From k-means on the expected scores, each time with the components weighed differently."""
    r, n = evidence.b.shape
    scores = np.linalg.solve(evidence.A.T + np.eye(r), evidence.b.T[..., None])[..., 0]
    for start in range(_STARTS):
        # Groups often differ in one component, which standardised scores would not show.
        points = scores * (generator.random(r) if start >= r else 0.1 + (np.arange(r) == start))
        centres = points[generator.choice(n, count, replace=False)]
        for _ in range(10):
            members = np.eye(count)[((points[:, None] - centres) ** 2).sum(2).argmin(1)]
            sizes = members.sum(0)[:, None] + 1e-9
            centres = members.T @ points / sizes
        means = members.T @ scores / sizes
        within = np.eye(r) - (means * sizes).T @ means / n
        spreads, axes = np.linalg.eigh(within)
        root = axes * np.sqrt(np.maximum(spreads, _OWN_SPREAD))
        yield Mixture(np.log(sizes[:, 0] + 1), means, root[None])


def fit(evidence: Evidence, count: int, generator: np.random.Generator) -> list[Mixture]:
    """The best mixture of so many groups with one covariance, and the best with one for each."""
    r, n = evidence.b.shape
    if count == 1:
        return [_climbed(Mixture(np.zeros(1), np.zeros((1, r)), np.eye(r)[None]), evidence, 500)[1]]
    few = evidence.take(np.sort(generator.permutation(n)[:_START_SUBJECTS]))

    def best(starts: list[Mixture]) -> Mixture:
        tried = sorted(
            (_climbed(own, few, _FIRST_STEPS) for own in starts), key=lambda own: -own[0]
        )
        ends = (_climbed(own, few, 300) for _, own in tried[:2])
        return _climbed(max(ends, key=lambda own: own[0])[1], evidence, 500)[1]

    starts = list(_starts(few, count, generator))
    shared = best(starts)
    # A shared covariance may be singular, where a group's own cannot start.
    (root,) = shared.roots
    wider = np.linalg.cholesky(root @ root.T + _OWN_SPREAD / 10 * np.eye(r))
    starts = [shared._replace(roots=wider[None]), *starts[: _STARTS // 2]]
    return [shared, best([own._replace(roots=own.each_root.copy()) for own in starts])]
