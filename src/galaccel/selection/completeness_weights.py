"""Weights that correct a tracer for the stars that the survey missed.

In an axisymmetric disc the population is the same all along a ring of given (R, z), and the ring passes
through many depths. So a type k of star that a limit or a gap hides on part of the ring is observed on the
rest. Its completeness is the mean of the selection function over the part of the ring in the volume,

    Sₖ(R, z) = ⟨s(Mₖ + μ + A, cₖ + A / reddening_ratio)⟩.

With the weight S̄ / Sₖ (the 1/V_max method of Schmidt 1968, along the ring), a tracer's stars have their true
mix of types, and so their true velocities, and their density is ν S̄. That holds for any S̄(R, z). The harmonic
mean over the types, 1 / S̄ = Σ φₖ / Sₖ, gives weighted counts whose variance equals their mean.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume, locate_sightlines
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import Photometry, compute_distance_modulus
from galaccel.selection.selection_function import (
    COLOUR_STEP_MAG,
    MAGNITUDE_STEP_MAG,
    SelectionFunction,
    StellarTypes,
    deposit_linearly,
    make_asinh_nodes,
)

R_NODE_COUNT, Z_NODE_COUNT, AZIMUTH_NODE_COUNT = 49, 65, 160
REDDENING_STEP_COUNT = 6  # in colour steps; no tracer's volume lies behind more dust
DEPTH_STEP_COUNT = 70  # in magnitude steps back from the greatest depth; nearer stars are negligible
MIN_RELATIVE_COMPLETENESS = 0.15  # the floor of Sₖ, relative to the mean over the types
LOST_FRACTION_RANGE = (0.02, 0.05)  # S̄ tapers to zero over this range of the fraction lost to that floor
# The effective volume of a type with n stars is at least 1 / (n × this) of the mean. Otherwise a few outliers
# where s is nearly zero would imply so many missing stars that the tracer could not be used.
MAX_VOLUME_RATIO_PER_STAR = 50
LAYER_COUNT = 6  # layers in |z| between which the mix of types may differ
LAYER_PRIOR_STAR_COUNT = 3.0  # pseudo-counts that shrink a layer's mix toward the overall mix


@dataclass(frozen=True)
class PhotometricSurvey:
    """All that determines whether a star of a given type and position is in the catalogue."""

    volume: Volume
    frame: Frame
    dust: DustMap
    selection_function: SelectionFunction


@dataclass(frozen=True)
class CompletenessMap:
    """A tracer's completeness S̄ (`ring_mean`), at the nodes `R` × `z` in kpc.

    `local_completeness` has shape (R, z, reddening, depth). It is the expected density of weighted stars over
    ν, and its mean along a ring is S̄. `first_depth` is its first depth, in magnitude steps.
    """

    R: Array
    z: Array
    ring_mean: Array
    local_completeness: Array
    first_depth: int
    dust: DustMap
    reddening_ratio: float

    def interpolate_ring_mean(self, R: Array, z: Array) -> Array:
        """Return S̄ at `R` and `z` in kpc."""
        return map_coordinates(self.ring_mean, _find_node_indices(self, R, z), order=1, mode="nearest")

    def is_near_support(self, R: Array, z: Array) -> Array:
        """Return a mask of the positions where S̄ > 0, or from which a distance error could lead there."""
        return replace(self, ring_mean=maximum_filter(self.ring_mean, 5)).interpolate_ring_mean(R, z) > 0

    def interpolate(self, R: Array, phi: Array, z: Array, frame: Frame) -> Array:
        """Return the local completeness at positions in kpc and radians."""
        reddening, depth = _compute_reddening_and_depth(R, phi, z, frame, self.dust, self.reddening_ratio)
        indices = [*_find_node_indices(self, R, z), reddening, depth - self.first_depth]
        return map_coordinates(self.local_completeness, indices, order=1, mode="nearest")


@dataclass(frozen=True)
class RingCompleteness:
    """The completeness of each stellar type on the rings through the nodes `R` × `z`."""

    R: Array
    z: Array
    arc_length: Array  # (ring,), kpc within the volume
    selection_table: Array  # s, (type, reddening × depth)
    completeness: Array  # Sₖ, (type, ring)
    first_depth: int  # of `selection_table`, in magnitude steps

    @classmethod
    def from_survey(cls, survey: PhotometricSurvey, types: StellarTypes, coarseness: int = 1) -> Self:
        """Average s along the rings in `survey.volume`. `coarseness` divides the node counts in R and z."""
        volume, frame = survey.volume, survey.frame
        radius = volume.max_distance or 0.0
        inner, outer = volume.R_min - frame.R_sun, volume.R_max - frame.R_sun
        R_axis = frame.R_sun + make_asinh_nodes(inner, outer, radius / 2, R_NODE_COUNT // coarseness)
        z_axis = make_asinh_nodes(volume.z_min, volume.z_max, radius / 12, Z_NODE_COUNT // coarseness)
        ring = np.repeat(np.arange(len(R_axis) * len(z_axis)), AZIMUTH_NODE_COUNT)
        R, z = R_axis[ring // len(z_axis)], z_axis[ring % len(z_axis)]
        phi, step = _sample_ring_azimuths(R, z, radius, frame)
        step = np.where(volume.contains(R, phi, z, frame), step, 0)
        arc_length = np.bincount(ring, step)
        # A ring outside the volume gets its point nearest the Sun, so that Sₖ can be interpolated.
        step[AZIMUTH_NODE_COUNT // 2 :: AZIMUTH_NODE_COUNT] += 1e-9

        reddening_ratio = survey.selection_function.reddening_ratio
        reddening, depth = _compute_reddening_and_depth(R, phi, z, frame, survey.dust, reddening_ratio)
        first_depth = int(depth[step > 1e-8].max(initial=DEPTH_STEP_COUNT)) + 2 - DEPTH_STEP_COUNT
        reddening = reddening.clip(0, REDDENING_STEP_COUNT - 1.001)
        depth = (depth - first_depth).clip(0, DEPTH_STEP_COUNT - 1.001)
        lower = reddening.astype(np.intp)
        row = ring * REDDENING_STEP_COUNT + lower
        shape = len(arc_length) * REDDENING_STEP_COUNT, DEPTH_STEP_COUNT
        lengths = deposit_linearly(row, depth, step * (lower + 1 - reddening), shape)
        lengths += deposit_linearly(row + 1, depth, step * (reddening - lower), shape)
        lengths = lengths.reshape(len(arc_length), -1)
        depths = first_depth + np.arange(DEPTH_STEP_COUNT)
        s = survey.selection_function.evaluate(types, depths, np.arange(REDDENING_STEP_COUNT))
        s = s.mT.reshape(len(s), -1)
        return cls(R_axis, z_axis, arc_length, s, s @ lengths.T / lengths.sum(1), first_depth)

    def compute_effective_volumes(self, scale_height: float) -> Array:
        """Return the observed kpc³ with shape (type, ring), weighted by exp(−|z| / `scale_height`)."""
        area = np.outer(np.gradient(self.R), np.gradient(self.z) * np.exp(-np.abs(self.z) / scale_height))
        return np.maximum(self.completeness, 1e-4) * self.arc_length * area.ravel()

    def compute_star_weights(self, type_index: Array, R: Array, z: Array) -> Array:
        """Return the weights S̄ / Sₖ that these stars would have if they formed one tracer."""
        types, type_index = np.unique(type_index, return_inverse=True)
        subset = replace(self, completeness=self.completeness[types])
        mean, completeness = subset.compute_mean_completeness(subset.estimate_abundances(type_index, z))
        ring_mean = subset.interpolate(mean[None], np.zeros_like(type_index), R, z)
        return ring_mean / subset.interpolate(completeness, type_index, R, z)

    def estimate_abundances(self, type_index: Array, z: Array) -> Array:
        """Return φₖ with shape (type, ring), summing to 1 on each ring, from stars' types and heights.

        The counts in a layer are Nₖ = ν φₖ Vₖ, where Vₖ is the type's effective volume. Where that is too
        small to measure φₖ, the type has its fraction over all the layers.
        """
        scale = float(np.mean(np.abs(z)))
        top = np.arcsinh(np.quantile(np.abs(z), 0.99) / scale)

        def deposit_in_layers(row: Array, z: Array, row_count: int) -> Array:
            layer = np.clip(np.arcsinh(np.abs(z) / scale) / top, 0, 1) * (LAYER_COUNT - 1.001)
            return deposit_linearly(row, layer, np.ones(len(z)), (row_count, LAYER_COUNT))

        type_count, ring_count = self.completeness.shape
        ring_layers = deposit_in_layers(np.arange(ring_count), np.tile(self.z, len(self.R)), ring_count)
        counts = deposit_in_layers(type_index, z, type_count)
        volumes = self.compute_effective_volumes(scale) @ ring_layers + 1e-30
        total_volumes = volumes.sum(1)
        floor = total_volumes[type_index].mean() / (MAX_VOLUME_RATIO_PER_STAR * np.maximum(counts.sum(1), 1))
        volumes *= np.maximum(floor / total_volumes, 1)[:, None]
        density = np.ones(LAYER_COUNT)
        for _ in range(5):
            overall = counts.sum(1) / (volumes @ density)
            density = (counts.sum(0) + 1e-3) / (overall @ volumes)
        expected = overall[:, None] * volumes * density
        by_layer = overall[:, None] * (counts + LAYER_PRIOR_STAR_COUNT) / (expected + LAYER_PRIOR_STAR_COUNT)
        return (by_layer / by_layer.sum(0)) @ ring_layers.T

    def compute_mean_completeness(self, abundance: Array) -> tuple[Array, Array]:
        """Return S̄ with shape (ring,), and the (type, ring) completeness that divides it in a star's weight.

        The second is Sₖ with two changes. It has a floor, which bounds the weights. It is also rescaled to
        restore what the floor loses, so that the density is right although the mix is slightly biased.
        """
        floor = MIN_RELATIVE_COMPLETENESS * (abundance * self.completeness).sum(0) + 1e-12
        floored = np.maximum(self.completeness, floor)
        retained = (abundance * self.completeness / floored).sum(0)
        mean = np.interp(1 - retained, LOST_FRACTION_RANGE, (1, 0)) / (abundance / floored).sum(0)
        return np.where(mean > MIN_RELATIVE_COMPLETENESS**2, mean, 0), floored * retained + 1e-12

    def interpolate(self, table: Array, type_index: Array, R: Array, z: Array) -> Array:
        """Interpolate a `table` of shape (type, ring) at each star."""
        table = table.reshape(len(table), len(self.R), len(self.z))
        return map_coordinates(table, [type_index, *_find_node_indices(self, R, z)], order=1, mode="nearest")


def compute_completeness(
    survey: PhotometricSurvey, photometry: Photometry, inside: Array
) -> tuple[CompletenessMap, Array]:
    """Return a tracer's completeness map, and the completeness of each of its stars.

    The stars of the mask `inside` set the mix of types.
    """
    types, type_index = StellarTypes.from_photometry(photometry, survey.dust).find_unique()
    rings = RingCompleteness.from_survey(survey, types)
    abundance = rings.estimate_abundances(type_index[inside], photometry.z[inside])
    mean, completeness = rings.compute_mean_completeness(abundance)
    local = (abundance * mean / completeness).T @ rings.selection_table
    mean = mean.reshape(len(rings.R), len(rings.z))
    local = local.astype(np.float32).reshape(*mean.shape, REDDENING_STEP_COUNT, DEPTH_STEP_COUNT)
    ratio = photometry.reddening_ratio
    completeness_map = CompletenessMap(rings.R, rings.z, mean, local, rings.first_depth, survey.dust, ratio)
    return completeness_map, rings.interpolate(completeness, type_index, photometry.R, photometry.z)


def _sample_ring_azimuths(R: Array, z: Array, radius: float, frame: Frame) -> tuple[Array, Array]:
    """Return the azimuths and lengths of the steps on each ring's arc in the sphere, finest near the Sun."""
    chord = np.sqrt(np.maximum(radius**2 - frame.compute_distance(R, 0 * R, z) ** 2, 1e-6))
    max_phi = 2 * np.arcsin(np.minimum(chord / (2 * np.sqrt(R * frame.R_sun)), 1))
    jitter = np.random.default_rng(0).random(len(R))
    u = 2 * (np.arange(len(R)) % AZIMUTH_NODE_COUNT + jitter) / AZIMUTH_NODE_COUNT - 1
    phi = max_phi * np.sinh(2 * u) / np.sinh(2)
    return phi, max_phi * R * np.cosh(2 * u) / np.sinh(2) * 4 / AZIMUTH_NODE_COUNT


def _compute_reddening_and_depth(
    R: Array, phi: Array, z: Array, frame: Frame, dust: DustMap, reddening_ratio: float
) -> tuple[Array, Array]:
    """Return both at each position, in bin widths of the selection function."""
    sightline, distance = locate_sightlines(R, phi, z, frame)
    extinction = dust.interpolate(sightline, distance)
    depth = compute_distance_modulus(distance) + extinction
    return extinction / reddening_ratio / COLOUR_STEP_MAG, depth / MAGNITUDE_STEP_MAG


def _find_node_indices(nodes: CompletenessMap | RingCompleteness, R: Array, z: Array) -> list[Array]:
    """Return the fractional indices of the positions along `nodes.R` and `nodes.z`."""
    return [np.interp(x, axis, np.arange(len(axis))) for x, axis in ((R, nodes.R), (z, nodes.z))]
