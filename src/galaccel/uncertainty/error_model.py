"""The one model of all the errors, and the likelihood of a model of the Galaxy that follows from it.

To first order, any quantity q of the field is

    q = q̄ + Σᵢ wᵢ (qᵢ − q̄) + Σₖ cₖ gₖ.

The first sum is statistical. The qᵢ are the members, and the wᵢ are independent, with the variance that
reproduces `compute_interval`. The second sum is systematic. The gradient g is the change of q in each mode,
and c has the budget's covariance. The modes are those of `potential.distortions`, followed by the unresolved
layer. Every gradient has the modes along its first axis.

    ln L = −½ rᵀ C⁻¹ r − ½ ln det 2πC,    r = measured − model

The map has about a thousand points with strongly correlated errors, whose covariance 20 members cannot
estimate. So it is folded about the mid-plane and averaged into at most 18 cells, and C has three terms:

- the members' covariance, shrunk toward a smooth kernel with the same variance;
- the same kernel, for the residual that no potential of positive density can fit, such as ripples and curl;
- the systematic errors of `ErrorModel`.

The data are the solved accelerations. The fitted potential only translates each cell's mean to its centre, so
that a model is evaluated at one point per cell.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError
from galaccel.potential import fit
from galaccel.potential.basis import BasisResponse, DiscBasis, fit_amplitudes
from galaccel.potential.distortions import MODES, LinearisedPotential, build_jacobian, compute_distortions
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.fit import MeasuredField, build_candidate_basis, estimate_member_scatter
from galaccel.uncertainty.variations import propagate_variance
from galaccel.utils.statistics import (
    Interval,
    compute_interval,
    compute_interval_factor,
    compute_symmetric_root,
)

MODE_STEP = 1e-3  # of a central difference: far above rounding errors, and within the linear range

# Along R and |z|: enough for the field's slope and curvature in R, and to separate two discs and the halo.
CELL_COUNTS = np.array([3, 6])
KERNEL_MEMBER_COUNT = 20  # the weight of the kernel in the shrinkage, in members

type Covariances = dict[str, Array]  # (mode, mode) by source


class ErrorModel:
    """The errors of a `potential` that was fitted to `measured`.

    Parameters
    ----------
    budget : the covariance in `MODES` of each independent source. `resolution` gains the unresolved layer.

    Attributes
    ----------
    jacobian : gives the gradient (mode, ...) of any quantity that is linear in the potential's methods
    covariance : (mode, mode), the sum over the sources
    """

    def __init__(self, potential: EnsemblePotential, measured: MeasuredField, budget: Covariances) -> None:
        self.potential = potential
        self.measured = measured
        self.jacobian = build_jacobian(potential, include_layer=True)
        self.budget = {name: block_diag(budget[name], float(name == "resolution")) for name in budget}
        self.covariance = np.sum(list(self.budget.values()), axis=0)

    def compute_field_gradient(self, a: Array, R: Array, z: Array) -> Array:
        """Compute the gradient (mode, position, component) of the accelerations `a` (position, component).

        a_φ is given the gradient of a_R, since no subsample tests it separately.
        """
        distortions = compute_distortions(a, R - self.potential.R0, z - self.potential.midplane)
        gradient = np.concatenate([np.moveaxis(distortions, -1, 0), np.zeros((1, *a.shape))])
        gradient[..., 2:] = gradient[..., :1]
        gradient[-1, :, 1] = self.jacobian.evaluate_layer("a_z", R, z)
        return gradient

    @cached_property
    def fixed_radius_gradient(self) -> Array:
        """The gradient of the `measured` field, for comparison with a model whose R0 is fixed.

        Such a model cannot rescale its radii, so the `radius` mode changes a_R to give the same v² = −R a_R.
        """
        a = self.measured.members.mean(0)
        gradient = self.compute_field_gradient(a, self.measured.R, self.measured.z)
        gradient[MODES.index("radius"), :, 0] = a[:, 0]
        return gradient

    def estimate(self, members: Array, gradient: Array, centre: Array | None = None) -> Interval:
        """Estimate a quantity with its budget, from its `members` (member, ...) and `gradient` (mode, ...).

        `centre` is the point estimate, by default the members' mean.
        """
        errors = {name: np.sqrt(propagate_variance(matrix, gradient)) for name, matrix in self.budget.items()}
        return replace(compute_interval(members, centre), budget=errors)

    @cached_property
    def fitted_point_errors(self) -> Array:
        """The total errors (position, component) of the `measured` accelerations."""
        members = self.measured.members
        gradient = self.compute_field_gradient(members.mean(0), self.measured.R, self.measured.z)
        return self.estimate(members, gradient).total

    def compute_covariance(self, members: Array, gradient: Array) -> Array:
        """Compute the total covariance, from `members` (member, quantity) and `gradient` (mode, quantity)."""
        statistical = compute_interval_factor(len(members)) ** 2 * np.cov(members.T)
        return statistical + gradient.T @ self.covariance @ gradient

    def differentiate(self, function: Callable[[EnsemblePotential], Array]) -> Array:
        """Compute the gradient (mode, ...) of a `function` that may be non-linear, by central differences."""
        steps = MODE_STEP * np.eye(len(self.covariance))
        member_count = len(self.potential.members)
        mean_weights = np.full((2 * len(steps), member_count), 1 / member_count)
        forward, backward = np.split(function(self._combine(mean_weights, np.r_[steps, -steps])), 2)
        return (forward - backward) / (2 * MODE_STEP)

    def draw(self, count: int, rng: np.random.Generator) -> LinearisedPotential:
        """Draw `count` potentials from the Gaussian distribution of the statistical and systematic errors."""
        member_count = len(self.potential.members)
        normal = rng.standard_normal((count, member_count + len(self.covariance)))
        w_sigma = compute_interval_factor(member_count) / np.sqrt(member_count - 1)
        w = w_sigma * normal[:, :member_count]
        c = normal[:, member_count:] @ compute_symmetric_root(self.covariance)
        return self._combine(1 / member_count + w - w.mean(1, keepdims=True), c)

    def _combine(self, member_weights: Array, mode_weights: Array) -> LinearisedPotential:
        """Build the potential with these weights, and the discs that approximate each row for export."""
        mode_basis, mode_amplitudes = self._mode_fit
        basis = DiscBasis.concatenate([*self.potential.members, mode_basis])
        member_amplitudes = np.repeat(member_weights, list(map(len, self.potential.members)), axis=1)
        masses = basis.mass * np.c_[member_amplitudes, mode_weights @ mode_amplitudes]
        return replace(
            self.jacobian,
            members=tuple(replace(basis, mass=row) for row in masses),
            midplanes=member_weights @ self.potential.midplanes,
            member_weights=member_weights,
            mode_weights=mode_weights,
        )

    @cached_property
    def _mode_fit(self) -> tuple[DiscBasis, Array]:
        """A basis, and the signed amplitudes (mode, disc) that fit each mode in units of the total error."""
        measured, gradient = self.measured, self.fixed_radius_gradient
        basis = build_candidate_basis(measured, self.potential.midplane, symmetric=True)
        systematic = propagate_variance(self.covariance, gradient)
        variance = estimate_member_scatter(measured) ** 2 + systematic
        design = BasisResponse(basis, measured.R, measured.z).accelerations.reshape(variance.size, -1)
        noise = np.sqrt(variance.size * variance).ravel()
        return basis, fit_amplitudes(design, gradient.reshape(-1, variance.size), noise, non_negative=False)


class FieldLikelihood:
    """A Gaussian likelihood of the accelerations in a few cells.

    Attributes
    ----------
    R, height : (cell,)
        In kpc, with `height` above the mid-plane.
    azimuth : float
        In radians.
    a : (cell, component)
        The measured a_R and a_z, in km²/s²/kpc.
    whitening : (a.size, a.size)
        W, with WᵀW = C⁻¹.
    normalisation : float
        −½ ln det 2πC.
    """

    def __init__(self, errors: ErrorModel, azimuth: float) -> None:
        """Bin the measured field of `errors`, which was solved at `azimuth`, and build its covariance."""
        measured, potential = errors.measured, errors.potential
        member_count = len(measured.members)
        sigma = estimate_member_scatter(measured)
        z = measured.z - potential.midplane
        # In these coordinates the errors' correlation lengths are uniform.
        radial = (measured.R - measured.R.min()) / (np.ptp(measured.R) or 1.0)
        vertical = np.arcsinh(np.abs(z) / measured.average_over_stars(np.abs(z)))
        positions = np.c_[radial, vertical]
        averaging = _build_averaging_matrix(positions / [1, vertical.max()], sigma[:, 1] ** -2)
        self.R, self.height = averaging @ measured.R, averaging @ np.abs(z)
        self.azimuth = azimuth

        def fold_into_cells(field: Array) -> Array:
            return averaging @ (np.c_[np.ones_like(z), np.sign(z)] * field)

        residuals = measured.members - fit.compute_accelerations(potential, measured.R, measured.z)
        north = fit.compute_accelerations(potential, self.R, potential.midplane + self.height).mean(0)
        south = fit.compute_accelerations(potential, self.R, potential.midplane - self.height).mean(0)
        self.a = (north + south * [1, -1]) / 2 + fold_into_cells(residuals.mean(0))

        centres = averaging @ positions / fit.CORRELATION_LENGTHS
        correlation = np.kron(np.exp(-cdist(centres, centres)), np.eye(2))
        members = fold_into_cells(measured.members)
        cells = MeasuredField(self.R, self.height, members, averaging @ measured.stars_per_area)
        cell_sigma = estimate_member_scatter(cells)
        shrinkage = KERNEL_MEMBER_COUNT / (KERNEL_MEMBER_COUNT + member_count - 1)
        statistical = (1 - shrinkage) * np.cov(members.reshape(member_count, -1).T)
        statistical += shrinkage * correlation * np.outer(cell_sigma, cell_sigma)
        excess = np.tile(fit.compute_excess_residual(residuals, sigma), len(self.R))
        gradient = fold_into_cells(errors.fixed_radius_gradient).reshape(-1, self.a.size)

        statistical *= compute_interval_factor(member_count) ** 2
        systematic = gradient.T @ errors.covariance @ gradient
        cholesky = np.linalg.cholesky(statistical + correlation * np.outer(excess, excess) + systematic)
        self.whitening = np.linalg.inv(cholesky)
        self.normalisation = float(-np.log(np.sqrt(2 * np.pi) * cholesky.diagonal()).sum())

    def __call__(self, galpy_potential: Any) -> float:
        """Compute ln L of a galpy potential, or of a list of them."""
        model = compute_galpy_accelerations(galpy_potential, self.R, self.height, self.azimuth)
        if not np.isfinite(model).all():
            warnings.warn("The potential's forces are not finite, so its likelihood is zero.", stacklevel=3)
            return -np.inf
        return self.normalisation - float(np.sum((self.whitening @ (self.a - model).ravel()) ** 2)) / 2


def _build_averaging_matrix(positions: Array, weights: Array) -> Array:
    """Build the (cell, position) matrix of weighted means over the non-empty cells of the unit square."""
    cell_index = np.minimum(positions * CELL_COUNTS, CELL_COUNTS - 1).astype(int) @ [CELL_COUNTS[1], 1]
    matrix = (cell_index == np.unique(cell_index)[:, None]) * weights
    return matrix / matrix.sum(1, keepdims=True)


def compute_galpy_accelerations(potential: Any, R: Array, z: Array, phi: float) -> Array:
    """Compute a_R and a_z of a galpy potential or list, as (position, component) in km²/s²/kpc.

    R and z are in kpc, and `phi` is in radians.
    """
    parts = list(_iter_components(potential))
    if not parts:
        raise UserError("The list of potentials is empty.")
    ro, vo = parts[0]._ro, parts[0]._vo
    if any(abs(part._ro / ro - 1) + abs(part._vo / vo - 1) > 1e-8 for part in parts):
        units = " and ".join(dict.fromkeys(f"({part._ro:g}, {part._vo:g})" for part in parts))
        raise UserError(f"The potentials differ in (ro, vo): {units}. Give them all the same units.")
    forces = [_evaluate_forces(part, R / ro, z / ro, phi) for part in parts]
    return np.sum(forces, axis=0) * vo**2 / ro


def _iter_components(potential: Any) -> Iterator[Any]:
    if isinstance(potential, list | tuple) or type(potential).__name__ == "CompositePotential":
        for part in potential:
            yield from _iter_components(part)
    elif not isinstance(potential, type) and hasattr(potential, "zforce") and hasattr(potential, "dens"):
        yield potential
    else:
        raise UserError(f"Give a three-dimensional galpy Potential or a list of them, not {potential!r:.60}.")


def _evaluate_forces(potential: Any, R: Array, z: Array, phi: float) -> Array:
    """Evaluate one potential's forces as (position, component), in galpy's natural units."""
    options = {"phi": phi, "t": 0.0, "use_physical": False}
    forces = np.empty((len(R), 2))
    for axis, force in enumerate((potential.Rforce, potential.zforce)):
        try:
            forces[:, axis] = force(R, z, **options)
        except TypeError, ValueError:  # some of galpy's potentials accept only scalars
            forces[:, axis] = [force(*point, **options) for point in zip(R, z, strict=True)]
    return forces
