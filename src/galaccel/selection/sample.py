"""The sample that a run learns from: the stars that pass the cuts, and the volume that they fill."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Self

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, Stars, VelocityMask
from galaccel.coordinates.sky import (
    MIN_PARALLAX_MAS,
    TRANSFORM_CHUNK_SIZE,
    Sky,
    draw_measurement_errors,
    to_galactocentric,
)
from galaccel.coordinates.volume import Volume
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.catalogue import Catalogue
from galaccel.io.cuts import CatalogueCuts
from galaccel.io.settings import SampleSettings, SelectionMode, StarTotals
from galaccel.selection.completeness_weights import CompletenessMap, PhotometricSurvey, compute_completeness
from galaccel.selection.extent import check_sky_coverage, describe_star_extent, find_volume
from galaccel.selection.photometry import Photometry
from galaccel.utils.statistics import iter_slices

CHUNK_STAR_COUNT = 1 << 18
MARGIN_SIGMAS = (-4, -2, 2, 4)  # the parallax errors that are tried, to find stars that can enter the volume
MIN_STAR_COUNT = 1000  # with a radial velocity; a flow cannot be trained on fewer
FEW_STARS_WARNING_COUNT = 8000  # the default settings are meant for 10⁴ stars or more
MAX_COMPLETENESS_WEIGHT = 8.0


@dataclass(frozen=True, eq=False)
class Sample:
    """`stars` are as measured. Those not `inside` the volume form a margin that redrawn errors can move in.

    `completeness` is per star: from a column or, with a `completeness_map`, that of its type on its ring.
    """

    stars: Stars
    inside: Array
    frame: Frame
    volume: Volume
    selection: SelectionMode
    counts: StarTotals
    completeness: Array | None = None
    sky: Sky | None = None
    has_azimuth: bool = True
    velocity_masks: tuple[VelocityMask, ...] = ()
    warnings: tuple[AnalysisWarning, ...] = ()
    notes: list[str] = field(default_factory=list)  # for the user, on how the volume was found
    completeness_map: CompletenessMap | None = None
    origin_digest: str = ""  # of a photometric tracer: identifies the catalogue and the luminosity range

    @classmethod
    def from_stars(
        cls, stars: Stars, frame: Frame, volume: Volume, selection: SelectionMode = SelectionMode.COMPLETE
    ) -> Self:
        """Wrap error-free stars in a known volume, with no cuts or checks."""
        inside = volume.contains(stars.R, stars.phi, stars.z, frame)
        cut_counts = {"outside_volume": int((~inside).sum())}
        counts = _count_stars(len(stars), {}, cut_counts, stars.has_velocity[inside])
        return cls(stars, inside, frame, volume, selection, counts)

    @property
    def has_errors(self) -> bool:
        return self.sky is not None and self.sky.has_errors

    @property
    def fingerprint(self) -> str:
        """A digest of the stars, errors and assumptions, which is independent of the source file's format."""
        assumptions = [asdict(self.frame), self.selection, [asdict(mask) for mask in self.velocity_masks]]
        if self.origin_digest:  # a tracer's volume, and so its stars, differ slightly between processors
            return hashlib.sha256(json.dumps([assumptions, self.origin_digest]).encode()).hexdigest()[:16]
        limits = [round(x, 6) if isinstance(x, int | float) else x for x in asdict(self.volume).values()]
        digest = hashlib.sha256(json.dumps([assumptions, limits]).encode())
        columns = [*vars(self.stars).values(), self.inside]
        if self.sky is not None:  # a transform's last bits differ between processors, so hash its input
            columns = [self.inside, *self.sky.get_columns().values()]
        for column in columns if self.completeness is None else [*columns, self.completeness]:
            digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()[:16]

    def compute_weights(self, stars: Stars, rows: Array | slice) -> Array:
        """Return the completeness weights of `rows`, evaluated at the positions of `stars` (one per row)."""
        if self.completeness_map is None or self.completeness is None:
            return np.ones(len(stars))
        ring_mean = self.completeness_map.interpolate_ring_mean(stars.R, stars.z)
        return np.minimum(ring_mean / self.completeness[rows], MAX_COMPLETENESS_WEIGHT)

    def draw(self, rows: Array | slice, rng: np.random.Generator | None, zero_missing: bool = False) -> Stars:
        """Return `rows` with a new draw of their measurement errors, or as measured if `rng` is None.

        A drawn star may lie outside the volume. `zero_missing` replaces a missing radial velocity with 0.
        """
        if self.sky is None or not (zero_missing or (rng is not None and self.has_errors)):
            return self.stars.take(rows)
        if isinstance(rows, slice) or rows.dtype == bool:
            rows = np.arange(len(self.stars))[rows]
        drawn = np.empty((len(fields(Stars)), len(rows)))
        for chunk in iter_slices(len(rows), TRANSFORM_CHUNK_SIZE):
            sky = self.sky.take(rows[chunk])
            if rng is not None:
                sky = draw_measurement_errors(sky, rng)
            if zero_missing:
                sky = replace(sky, radial_velocity=np.nan_to_num(sky.radial_velocity))
            drawn[:, chunk] = list(vars(to_galactocentric(sky, self.frame)).values())
        return Stars(*drawn)


def apply_cuts(
    catalogue: Catalogue, settings: SampleSettings, selection: SelectionMode
) -> tuple[Array, dict[str, int]]:
    """Return the mask of the stars that pass all cuts, and how many each cut removed, in order."""
    values = dict(catalogue.extras)
    if catalogue.sky is not None:
        values |= catalogue.sky.get_columns()
    elif settings.absolute_magnitude is not None:
        if not catalogue.has_azimuth:
            raise UserError("data.absolute_magnitude needs distances, and the table has no phi.")
        values["parallax"] = 1 / catalogue.frame.compute_distance(catalogue.R, catalogue.phi, catalogue.z)
    cut_masks = list(CatalogueCuts(settings).iter_masks(values))
    if selection is SelectionMode.COLUMN:
        completeness = catalogue.extras["completeness"]
        if (completeness < 0).any() or (completeness > 1 + 1e-6).any():
            raise UserError(
                "data.completeness_column must hold fractions from 0 to 1, but that column "
                f"runs from {np.nanmin(completeness):g} to {np.nanmax(completeness):g}."
            )
        cut_masks.append(("no_completeness", completeness > 0))
    mask = np.ones(len(catalogue), dtype=bool)
    cut_counts = dict(catalogue.cuts)
    for key, cut_mask in cut_masks:
        cut_counts[key] = cut_counts.get(key, 0) + int((mask & ~cut_mask).sum())
        mask &= cut_mask
    return mask, cut_counts


def select_sample(
    catalogue: Catalogue,
    settings: SampleSettings,
    selection: SelectionMode,
    volume: Volume | None = None,
    population_mask: Array | None = None,
) -> Sample:
    """Apply the cuts, find the volume, and build the sample.

    Parameters
    ----------
    volume : the volume that the stars are known to fill, if any
    population_mask : (star,) mask of the stars to consider, by default all
    """
    if len(catalogue) and not catalogue.stars.has_velocity.any():
        hints = [note for note in catalogue.notes if "data.columns.radial_velocity" in note]
        hints.append("If they are there under another name, set data.columns.radial_velocity.")
        raise UserError(f"The catalogue has no radial velocities, which the method needs. {hints[0]}")
    mask, cut_counts = apply_cuts(catalogue, settings, selection)
    if population_mask is not None:
        cut_counts["other_tracers"] = int((mask & ~population_mask).sum())
        mask &= population_mask
    _require_min_star_count(int(catalogue.stars.has_velocity[mask].sum()), catalogue, cut_counts)
    volume, notes = find_volume(catalogue, mask, settings, selection, volume)
    return build_sample(catalogue, settings, selection, mask, volume, cut_counts, notes)


def build_sample(
    catalogue: Catalogue,
    settings: SampleSettings,
    selection: SelectionMode,
    mask: Array,
    volume: Volume,
    cut_counts: Mapping[str, int],
    notes: list[str],
    survey: PhotometricSurvey | None = None,
) -> Sample:
    """Build the sample of the stars of `mask` that lie in `volume` or its margin.

    Parameters
    ----------
    cut_counts : how many stars each cut removed from `mask`
    notes : how the volume was found
    survey : if given, the stars get completeness weights from it
    """
    rows, inside = _select_volume_and_margin(catalogue, np.flatnonzero(mask), volume)
    completeness_map = None
    completeness = catalogue.extras["completeness"][rows] if selection is SelectionMode.COLUMN else None
    if survey and inside.sum() >= MIN_STAR_COUNT:
        photometry = Photometry.from_catalogue(catalogue, rows, survey.selection_function.reddening_ratio)
        completeness_map, completeness = compute_completeness(survey, photometry, inside)
        inside &= completeness_map.interpolate_ring_mean(photometry.R, photometry.z) > 0
        is_near = completeness_map.is_near_support(photometry.R, photometry.z)
        del photometry  # frees several arrays of the sample's length
        rows, inside, completeness = (column[is_near] for column in (rows, inside, completeness))
    stars = catalogue.stars.take(rows)
    sky = None
    if catalogue.sky is not None:
        columns = {
            name: column[rows].astype(np.float32, copy=False)
            for name, column in catalogue.sky.get_columns().items()
            if settings.correlations or "_corr" not in name
        }
        sky = Sky(**columns)
    notes = [*catalogue.notes, *notes]
    # Nearby binaries fail a cut in RUWE and distant ones pass, so dropping them would bias the density.
    high_ruwe = None if settings.max_ruwe is None else ~(catalogue.extras["ruwe"][rows] <= settings.max_ruwe)
    if high_ruwe is not None and high_ruwe.any():
        stars = _set_missing(stars, high_ruwe, "v_R", "v_phi", "v_z")
        sky = sky and _set_missing(sky, high_ruwe, "pmra", "pmdec", "radial_velocity")
        notes.append(
            f"About {high_ruwe.mean():.0%} of the stars fail data.max_ruwe. They count toward the density, "
            "and their velocities are not used."
        )
    cut_counts = {**cut_counts, "outside_volume": int(mask.sum() - inside.sum())}
    counts = _count_stars(catalogue.row_count, catalogue.dropped, cut_counts, stars.has_velocity[inside])
    velocity_count = counts["with_radial_velocity"]
    _require_min_star_count(velocity_count, catalogue, cut_counts)
    warnings = list(catalogue.warnings)
    if velocity_count < FEW_STARS_WARNING_COUNT:
        message = f"Only {velocity_count:,} stars have a radial velocity, and the method is made for"
        warnings.append(AnalysisWarning("few_stars", f"{message} 10,000 or more."))
    if sky is not None and selection is not SelectionMode.UNKNOWN:
        warnings += check_sky_coverage(catalogue.stars, rows[inside], volume, catalogue.frame)
    return Sample(
        stars=stars,
        inside=inside,
        frame=catalogue.frame,
        volume=volume,
        selection=selection,
        counts=counts,
        completeness=completeness,
        sky=sky,
        has_azimuth=catalogue.has_azimuth,
        velocity_masks=settings.exclude_velocities,
        warnings=tuple(warnings),
        notes=notes,
        completeness_map=completeness_map,
    )


def _select_volume_and_margin(catalogue: Catalogue, rows: Array, volume: Volume) -> tuple[Array, Array]:
    """Return the `rows` that are in `volume` or that a redrawn parallax can move in, and which are in."""

    def is_inside(stars: Stars) -> Array:
        return volume.contains(stars.R, stars.phi, stars.z, catalogue.frame)

    inside, margin = np.zeros((2, len(rows)), dtype=bool)
    for chunk in iter_slices(len(rows), CHUNK_STAR_COUNT):
        inside[chunk] = is_inside(catalogue.stars.take(rows[chunk]))
        if catalogue.sky is None or catalogue.sky.parallax_error is None:
            continue
        outside = chunk.start + np.flatnonzero(~inside[chunk])
        sky = catalogue.sky.take(rows[outside])
        parallax_error = catalogue.sky.parallax_error[rows[outside]]
        for sigmas in MARGIN_SIGMAS:
            parallax = np.maximum(sky.parallax + sigmas * parallax_error, MIN_PARALLAX_MAS)
            margin[outside] |= is_inside(to_galactocentric(replace(sky, parallax=parallax), catalogue.frame))
    return rows[inside | margin], inside[inside | margin]


def _set_missing[Table: (Stars, Sky)](table: Table, mask: Array, *column_names: str) -> Table:
    return replace(table, **{name: np.where(mask, np.nan, getattr(table, name)) for name in column_names})


def _count_stars(
    row_count: int, dropped: dict[str, int], cut_counts: dict[str, int], has_velocity: Array
) -> StarTotals:
    return StarTotals(
        rows=row_count,
        stars=len(has_velocity),
        with_radial_velocity=int(has_velocity.sum()),
        dropped=dict(dropped),
        cuts=cut_counts,
    )


def _require_min_star_count(star_count: int, catalogue: Catalogue, cut_counts: dict[str, int]) -> None:
    if star_count < MIN_STAR_COUNT:
        removed_counts = catalogue.dropped | cut_counts
        removed = ", ".join(f"{key} {count:,}" for key, count in removed_counts.items() if count)
        raise UserError(
            f"Too few stars: {star_count:,} of {catalogue.row_count:,} rows are usable and have a radial "
            f"velocity, and at least {MIN_STAR_COUNT:,} are needed."
            + (f" Removed: {removed}." if removed else "")
            + (f" {describe_star_extent(catalogue)}" if cut_counts.get("outside_volume") else "")
        )
