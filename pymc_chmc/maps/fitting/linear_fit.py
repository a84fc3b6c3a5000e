"""Fit the linear maps by minimising the draws' Fisher divergence from a unit Gaussian."""

import numpy as np

from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.tuning import Evidence, Fit
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import COST_PER_ENTRY, LowRank
from pymc_chmc.native.jit import Floats

_SCALE_RANGE = (1e-100, 1e100)  # whose squares stay finite
_STUCK_SHRINK = 0.1  # of the scales, when a chain has not moved at all
# How far beyond what the draws have seen the gradients may extrapolate.
_LEEWAY, _LEEWAY_ON_THE_WAY = 4.0, 100.0
_FEWEST_DRAWS = 10  # for directions: fewer leave none to confirm them
_MAX_RANK = 128  # for "low_rank", and for "auto" with more dimensions than twice the draws
_LEAST_LOG_STRETCH = 0.03  # a smaller one saves no step
NEGLIGIBLE_DIVERGENCE = 0.06  # it is within the noise, and one split step crosses it anyway
_DENSE_DRAW_SHARE = 0.25  # of the dimension; with fewer draws, an interim dense fit is low-rank
# With more noise than this, some draws find the directions and the rest must confirm them.
_TRUSTED_NOISE = 0.015
_FINDING_SHARE = 0.7
_STANDARD_ERRORS = 3.0
_NOISE_DRAWS = 48  # their pairs measure the noise well enough
_AMPLE_DRAWS = 4  # a dimension: the fit then needs no shrinking toward the diagonal one
_SCARCE_RIDGE = 0.1  # with fewer draws than dimensions, most directions were never seen
_ERROR_WEIGHT = 16.0  # how fast unfitted stretches add to the energy error; measured


def fit_linear(kind: str, evidence: Evidence) -> Fit:
    """Return the best linear maps of this `kind`; of "fixed" ones, only the centre moves."""
    positions, previous = evidence.positions, scale_of(evidence.current)
    if kind == "fixed":
        stretch = evidence.current.find(LowRank) or LowRank.identity(previous.size)
        diagonal = Diagonal(positions.mean(axis=0), previous)
    else:
        scarce = len(positions) < _DENSE_DRAW_SHARE * previous.size
        kind = "low_rank" if kind == "dense" and scarce and not evidence.final else kind
        stretch, diagonal = _fit(kind, evidence, previous)
    return Fit(Composition([stretch, diagonal] if stretch.stretch.size else [diagonal]), evidence)


def scale_of(maps: Composition) -> Floats:
    """Return the scales of the diagonal map, which every chain has."""
    diagonal = maps.find(Diagonal)
    assert diagonal is not None
    return diagonal.scale


def divergence(draws: Floats, forces: Floats) -> float:
    """Return the Fisher divergence of centred draws from a unit Gaussian, whose force is `-z`."""
    total = np.vdot(draws, draws) + np.vdot(forces, forces) + 2 * np.vdot(draws, forces)
    return max(float(total), 0.0) / len(draws)


def _fit(kind: str, evidence: Evidence, previous: Floats) -> tuple[LowRank, Diagonal]:
    positions, gradients = evidence.positions, evidence.gradients
    centre, mean_gradient = positions.mean(axis=0), gradients.mean(axis=0)
    draws, forces = positions - centre, gradients - mean_gradient
    leeway = _LEEWAY if evidence.settled else _LEEWAY_ON_THE_WAY
    scale = _fit_scale(draws, forces, previous, leeway)
    stretch = LowRank.identity(scale.size)
    if kind != "diag" and scale.size > 1 and np.ptp(positions[:, 0]) > 0:
        draws /= scale
        forces *= scale
        try:
            directions, logs = _fit_directions(draws, forces, kind, evidence.step_cost, leeway)
            stretch = LowRank(np.ascontiguousarray(directions), np.exp(logs))
        except np.linalg.LinAlgError:
            pass  # the diagonal fit stands
    # One Newton step from the mean: the exact centre of a Gaussian, however few the draws.
    shift = scale * stretch.power(scale * mean_gradient, 2.0)
    return stretch, Diagonal(centre + shift if np.isfinite(shift).all() else centre, scale)


def _spread(centred: Floats) -> Floats:
    # Centring leaves the same rounding error in every row of a constant column.
    varies = centred.max(axis=0) > centred.min(axis=0)
    return np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred)) * varies


def _fit_scale(draws: Floats, forces: Floats, previous: Floats, leeway: float) -> Floats:
    draw_spread, force_spread = _spread(draws), _spread(forces)
    if not draw_spread.any():
        return np.maximum(previous * _STUCK_SHRINK, _SCALE_RANGE[0])
    # Where the gradient is constant, only the draws say how wide the density is.
    scale = np.where(force_spread > 0, np.sqrt(draw_spread / force_spread), 2 * draw_spread)
    scale = np.minimum(scale, draw_spread * leeway)
    return np.where((scale > _SCALE_RANGE[0]) & (scale < _SCALE_RANGE[1]), scale, previous)


def _fit_directions(
    draws: Floats, forces: Floats, kind: str, cost: float, leeway: float
) -> tuple[Floats, Floats]:
    count, size = draws.shape
    nothing_left = kind == "auto" and divergence(draws, forces) < NEGLIGIBLE_DIVERGENCE
    if count < _FEWEST_DRAWS or nothing_left:
        return np.zeros((0, size)), np.zeros(0)
    noise = _non_gaussian_share(draws, forces)
    if noise * size / count < _TRUSTED_NOISE and count > size + 2:
        directions, log_stretch = _solve(draws, forces, noise)
    else:
        # Directions found in noise look stretched only to the draws that found them.
        cut = int(_FINDING_SHARE * count)
        directions, log_stretch = _solve(draws[:cut], forces[:cut], noise)
        log_stretch = _confirm(log_stretch, draws[cut:] @ directions.T, forces[cut:] @ directions.T)
    # A direction in which the gradient or the draws never varied would get any stretch at all.
    widest = np.log(np.maximum(leeway * _spread(draws @ directions.T), 1.0))
    narrowest = -np.log(np.maximum(leeway * _spread(forces @ directions.T), 1.0))
    log_stretch = np.clip(log_stretch, narrowest, widest)
    if not (log_stretch.size and np.isfinite(log_stretch).all()):  # an overflow may leave none
        raise np.linalg.LinAlgError
    order = np.argsort(-np.abs(log_stretch))
    rank = _rank(np.abs(log_stretch[order]), size, kind, cost)
    if kind == "dense" and rank < size:
        return _complete(directions, log_stretch)
    return directions[order[:rank]], log_stretch[order[:rank]]


def _non_gaussian_share(draws: Floats, forces: Floats) -> float:
    """Measure how far the gradient is from linear: for a Gaussian, `xᵢ·gⱼ` equals `xⱼ·gᵢ`."""
    stride = max(1, len(draws) // _NOISE_DRAWS)
    products = draws[::stride] @ forces[::stride].T
    np.fill_diagonal(products, 0.0)
    asymmetry = np.square(products - products.T).sum()
    return float(asymmetry / (2 * np.square(products).sum())) if asymmetry > 0 else 0.0


def _solve(draws: Floats, forces: Floats, noise: float) -> tuple[Floats, Floats]:
    """Solve `Σ·cov(force)·Σ = cov(draw)` in the span of the data; return its directions."""
    count, size = draws.shape
    basis = None
    if size > 2 * count:
        # Work from inner products, so that nothing of size D × D is formed.
        cross = draws @ forces.T
        gram = np.block([[draws @ draws.T, cross], [cross.T, forces @ forces.T]])
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-10 * values[-1]
        basis = vectors[:, kept] / np.sqrt(values[kept])
        reduced = gram @ basis
    x, g = (draws, forces) if basis is None else (reduced[:count], reduced[count:])
    x, g = x - x.mean(axis=0), g - g.mean(axis=0)
    draw_covariance, force_covariance = x.T @ x / count, g.T @ g / count
    # Shrinking toward the diagonal fit matters only where draws are scarce.
    ridge = noise * size / count if count < _AMPLE_DRAWS * size else 0.0
    if count < size:
        ridge = max(ridge, _SCARCE_RIDGE)
    ridge += 1e-12 * np.trace(draw_covariance + force_covariance)
    identity = ridge * np.eye(x.shape[1])
    factor = np.linalg.cholesky(force_covariance + identity)
    values, vectors = np.linalg.eigh(factor.T @ (draw_covariance + identity) @ factor)
    root = np.linalg.solve(factor.T, vectors * np.abs(values) ** 0.25)
    variances, vectors = np.linalg.eigh(root @ root.T)
    log_stretch = 0.5 * np.log(np.abs(variances))
    if basis is None:
        return vectors.T, log_stretch
    strongest = np.argsort(-np.abs(log_stretch))[:_MAX_RANK]
    weights = (basis @ vectors[:, strongest]).T
    directions = weights[:, :count] @ draws + weights[:, count:] @ forces
    # The kernel relies on orthonormal directions, and the inner products lost digits.
    repair = np.linalg.inv(np.linalg.cholesky(directions @ directions.T))
    return repair @ directions, log_stretch[strongest]


def _confirm(log_stretch: Floats, draws: Floats, forces: Floats) -> Floats:
    """Re-estimate each stretch on held-out draws, and drop those that they do not support."""
    draw_power, force_power = np.square(draws).mean(axis=0), np.square(forces).mean(axis=0)
    held_out = 0.25 * np.log(draw_power / force_power)
    explained = np.square((draws * forces).mean(axis=0)) / (draw_power * force_power)
    error = 0.5 * np.sqrt(np.abs(1 - explained) / len(draws))
    supported = (held_out * log_stretch > 0) & (np.abs(held_out) > _STANDARD_ERRORS * error)
    return np.where(supported, held_out, 0.0)


def _rank(strengths: Floats, size: int, kind: str, cost: float) -> int:
    """Choose how many of the directions, strongest first, repay their arithmetic."""
    if kind == "dense":
        return len(strengths)
    useful = int((strengths > _LEAST_LOG_STRETCH).sum())
    if kind == "low_rank":
        return min(max(useful, 1), size - 1, _MAX_RANK)
    # What is left unstretched lengthens the path, and adds to the energy error.
    left = np.append(strengths, strengths[-1])
    energy_error = np.cumsum(np.square(left)[::-1])[::-1]
    steps = np.exp(left) * (1 + _ERROR_WEIGHT * energy_error) ** 0.25
    return min(
        useful, int(np.argmin(steps * (cost + COST_PER_ENTRY * size * np.arange(len(left)))))
    )


def _complete(directions: Floats, log_stretch: Floats) -> tuple[Floats, Floats]:
    """Extend the directions to a full basis, with no stretch along the new ones."""
    basis = np.linalg.qr(directions.T, mode="complete")[0].T
    return basis, np.append(log_stretch, np.zeros(len(basis) - len(log_stretch)))
