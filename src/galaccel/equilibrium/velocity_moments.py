"""Velocity moments that vanish in a steady, axisymmetric disc, averaged in cells of (R, φ, |z|).

They do not depend on the star counts, so dust and the selection have little effect.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.equilibrium.kinematics import BinnedKinematics
from galaccel.utils.binning import average_by_cell, compute_bin_centres, sum_by_cell

# In equilibrium, odd moments are zero and even moments are independent of azimuth.
# `compute_star_moments` defines them.
ODD_MOMENTS = ("radial", "breathing", "bending", "vertex", "slow_radial", "thin_radial")
EVEN_MOMENTS = ("rotation", "radial_variance", "vertical_variance", "tilt")
MOMENT_NAMES = ODD_MOMENTS + EVEN_MOMENTS
VELOCITY_SCALES_KM_S = np.array([[35.0], [25.0], [20.0]])  # of v_R, v_φ and v_z
MAX_SCALED_VELOCITY = 4.0  # a soft limit on the leverage of outliers
R_STEP_KPC = 0.25
PHI_STEP_RAD = 0.04
HEIGHT_EDGES_KPC = (0.2, 0.55, 1.1)
LEVEL_COUNT = len(HEIGHT_EDGES_KPC) + 1
R_STEPS_PER_LEVEL = 3  # the metric of `find_nearest_ring`
MIN_STARS_PER_CELL = 5
# Errors of the frame, each of which creates a pattern that must not be attributed to a perturbation.
SOLAR_MOTION_ERROR_KM_S = (1.0, 1.0, 0.5)  # inward, along the rotation, upward
DISTANCE_ERROR_PER_KPC = 0.01  # fractional
FRAME_SUBSAMPLE_STAR_COUNT = 100_000  # per tracer; sufficient because the same stars are differenced


def compute_star_moments(stars: Stars, weights: Array) -> Array:
    """Return each star's contribution to `MOMENT_NAMES`, as (moment, star).

    `stars` are one tracer's, with z from the mid-plane. v_φ is taken relative to its mean at that R and |z|.
    """
    offset = stars.R - np.average(stars.R, weights=weights)
    height = np.sqrt(stars.z**2 + 0.2**2)
    basis = np.array([np.ones(len(stars)), offset, height, offset * height, height**2])
    weighted = basis * weights
    inverse = np.linalg.pinv(weighted @ basis.T)

    def subtract_axisymmetric(values: Array) -> Array:
        return values - values @ weighted.T @ inverse @ basis

    v_phi = subtract_axisymmetric(np.clip(stars.v_phi - np.median(stars.v_phi), -150, 150))
    limits = MAX_SCALED_VELOCITY * VELOCITY_SCALES_KM_S
    u_R, u_phi, u_z = MAX_SCALED_VELOCITY * np.tanh(np.array([stars.v_R, v_phi, stars.v_z]) / limits)
    breathing = u_z * np.sign(stars.z)
    odd = [u_R, breathing, u_z, u_R * u_phi, u_R * np.exp(-(u_R**2) / 2), u_R * np.exp(-(u_z**2) / 2)]
    return np.vstack([odd, subtract_axisymmetric(np.array([u_phi, u_R**2, u_z**2, u_R * breathing]))])


def centre_vertex_moment(means: Array) -> Array:
    """Convert ⟨u_R u_φ⟩ in `means` (moment, cell) to a covariance, independent of the origin of v_φ."""
    radial, vertex, rotation = map(MOMENT_NAMES.index, ("radial", "vertex", "rotation"))
    centred = means.copy()
    centred[vertex] -= means[radial] * means[rotation]
    return centred


@dataclass(frozen=True)
class BinnedVelocityMoments:
    """Mean moments in cells, each of one `tracer`. The cells of one `ring` differ only in azimuth.

    Attributes
    ----------
    offset, phi, height, side : (cell,), the stars' means of R − R0 (kpc), φ, |z| (kpc) and the sign of z
    star_counts : (cell,), effective counts
    sigma_R : (cell,), in km/s
    means : (moment, cell), which may hold only the leading `MOMENT_NAMES`
    frame_errors : (error, moment, cell), the change in `means` from each error of the frame
    covariance : (moment, moment), for one star
    """

    tracer: Array
    ring: Array
    offset: Array
    phi: Array
    height: Array
    side: Array
    star_counts: Array
    sigma_R: Array
    means: Array
    frame_errors: Array
    covariance: Array

    @staticmethod
    def from_tracers(
        tracers: Sequence[tuple[Stars, Array]], frame: Frame, midplane: float
    ) -> BinnedVelocityMoments:
        """Bin the (stars, weights) of each tracer, and drop cells below `MIN_STARS_PER_CELL`."""
        binned = [_bin_tracer(index, *tracer, frame, midplane) for index, tracer in enumerate(tracers)]
        columns = {name: np.concatenate([getattr(b, name) for b in binned], axis=-1) for name in _CELL_FIELDS}
        covariance = np.average([b.covariance for b in binned], 0, [b.star_counts.sum() for b in binned])
        cells = BinnedVelocityMoments(**columns, covariance=covariance)
        return cells.take(cells.star_counts >= MIN_STARS_PER_CELL)

    @staticmethod
    def from_kinematics(kinematics: BinnedKinematics, R0: float) -> BinnedVelocityMoments:
        """Derive the first three moments from the mean v_R and v_z, with all stars at the Sun's azimuth."""
        R, z = np.meshgrid(*map(compute_bin_centres, (kinematics.R_edges, kinematics.z_edges)), indexing="ij")
        mask = kinematics.star_counts >= MIN_STARS_PER_CELL
        counts = kinematics.star_counts[mask]
        side = np.sign(z[mask])
        zeros = np.zeros(len(counts))
        scales = VELOCITY_SCALES_KM_S[[0, 2]]
        u_R, u_z = kinematics.velocity_sums[:, mask] / counts / scales
        squares = kinematics.squared_velocity_sums[:, mask] / counts
        inward, _, upward = SOLAR_MOTION_ERROR_KM_S / VELOCITY_SCALES_KM_S[:, 0]
        return BinnedVelocityMoments(
            tracer=zeros.astype(int),
            ring=np.arange(len(counts)),
            offset=R[mask] - np.clip(R0, R.min(), R.max()),
            phi=zeros,
            height=np.abs(z[mask]),
            side=side,
            star_counts=counts,
            sigma_R=np.sqrt(squares[0]),
            means=np.array([u_R, u_z * side, u_z]),
            frame_errors=np.array([[zeros - inward, zeros, zeros], [zeros, upward * side, zeros + upward]]),
            covariance=np.diag(np.average(squares / scales**2, axis=1, weights=counts)[[0, 1, 1]]),
        )

    def take(self, cells: Array) -> BinnedVelocityMoments:
        """Select `cells` by index or by mask."""
        return replace(self, **{name: getattr(self, name)[..., cells] for name in _CELL_FIELDS})

    @cached_property
    def tracer_ring(self) -> Array:
        """Each cell's index among the distinct pairs (ring, tracer)."""
        return np.unique(self.ring * (self.tracer.max() + 1) + self.tracer, return_inverse=True)[1]

    def average_over_rings(self, values: Array, weights: Array) -> Array:
        """Replace each cell's entry of `values` by the weighted mean over its `tracer_ring`."""
        return average_by_cell(self.tracer_ring, [values], weights)[0, self.tracer_ring]

    def find_nearest_ring(self, tracer: int, R: Array, height: Array) -> Array:
        """Return the nearest populated `tracer_ring` of `tracer` to each position (R, |z|), in kpc."""
        first_cells = np.unique(self.tracer_ring, return_index=True)[1]
        column, level = np.divmod(self.ring[first_cells], LEVEL_COUNT)
        level_steps = np.abs(np.searchsorted(HEIGHT_EDGES_KPC, height)[..., None] - level)
        steps = np.abs(R[..., None] / R_STEP_KPC - 0.5 - column) + R_STEPS_PER_LEVEL * level_steps
        return np.where(self.tracer[first_cells] == tracer, steps, steps + steps.max()).argmin(-1)

    @property
    def distance(self) -> Array:
        """Each cell's approximate distance from the Sun, in kpc."""
        return np.sqrt(self.offset**2 + (8 * self.phi) ** 2 + self.height**2)


_CELL_FIELDS = [field.name for field in fields(BinnedVelocityMoments) if field.name != "covariance"]


def _bin_tracer(
    tracer: int, stars: Stars, weights: Array, frame: Frame, midplane: float
) -> BinnedVelocityMoments:
    stars = replace(stars, z=stars.z - midplane)
    levels = np.searchsorted(HEIGHT_EDGES_KPC, np.abs(stars.z))
    rings = (stars.R // R_STEP_KPC).astype(int) * LEVEL_COUNT + levels
    sectors = (stars.phi % (2 * np.pi) // PHI_STEP_RAD).astype(int)
    sector_count = int(2 * np.pi / PHI_STEP_RAD) + 1
    labels, cells = np.unique(rings * sector_count + sectors, return_inverse=True)

    rows = slice(None, None, 1 + len(stars) // FRAME_SUBSAMPLE_STAR_COUNT)
    frame_means = []
    for variant in (stars.take(rows), *_apply_frame_errors(stars.take(rows), frame)):
        moments = compute_star_moments(variant, weights[rows])
        means = average_by_cell(cells[rows], moments, weights[rows], len(labels))
        frame_means.append(centre_vertex_moment(means))

    moments = compute_star_moments(stars, weights)
    quantities = [stars.R - frame.R0, stars.phi, np.abs(stars.z), np.sign(stars.z), stars.v_R**2]
    offset, phi, height, side, mean_square_v_R = average_by_cell(cells, quantities, weights)
    weight_sums, squared_weight_sums = sum_by_cell(cells, [weights, weights**2])
    return BinnedVelocityMoments(
        tracer=np.full(len(labels), tracer),
        ring=labels // sector_count,
        offset=offset,
        phi=phi,
        height=height,
        side=side,
        star_counts=weight_sums**2 / np.maximum(squared_weight_sums, 1e-300),
        sigma_R=np.sqrt(mean_square_v_R),
        means=centre_vertex_moment(average_by_cell(cells, moments, weights)),
        frame_errors=np.array(frame_means[1:]) - frame_means[0],
        covariance=np.cov(moments),
    )


def _apply_frame_errors(stars: Stars, frame: Frame) -> Iterator[Stars]:
    """Yield `stars` as they would be measured with each error of the frame.

    A distance d that is too long by a fraction ε scales the motion transverse to the line of sight n, and
    rotates the star's cylindrical axes by δφ = ε d n_φ / R.
    """
    v = np.array([stars.v_R, stars.v_phi, stars.v_z])
    cos, sin = np.cos(stars.phi), np.sin(stars.phi)
    zeros = np.zeros(len(stars))
    solar_axes = np.array([[-cos, sin, zeros], [sin, cos, zeros], [zeros, zeros, zeros + 1]])
    changes = [error * axis for error, axis in zip(SOLAR_MOTION_ERROR_KM_S, solar_axes, strict=True)]
    n = frame.compute_line_of_sight(stars.R, stars.phi, stars.z).T
    d = frame.compute_distance(stars.R, stars.phi, stars.z)
    relative = v - np.tensordot(frame.v_sun, solar_axes, 1)
    rotation = d * n[1] / stars.R * np.array([v[1], -v[0], zeros])
    changes.append(DISTANCE_ERROR_PER_KPC * d * (relative - n * (n * relative).sum(0) + rotation))
    return (Stars(stars.R, stars.phi, stars.z, *(v + change)) for change in changes)
