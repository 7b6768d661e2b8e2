"""The split of a catalogue into tracers: sets of stars that are each in equilibrium, in a known volume."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.volume import Volume
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.catalogue import Catalogue
from galaccel.io.settings import SampleSettings, SelectionMode, TracerMode
from galaccel.io.values import MAX_LABEL_COUNT
from galaccel.selection.completeness_weights import PhotometricSurvey
from galaccel.selection.dust import DustMap, estimate_dust_map
from galaccel.selection.extent import find_volume
from galaccel.selection.luminosity import LuminosityRange, choose_luminosity_ranges, find_colour_cuts
from galaccel.selection.photometry import (
    ONE_POPULATION_HINT,
    ColourMagnitudeDiagram,
    Photometry,
    resolve_reddening_ratio,
    validate_photometry,
)
from galaccel.selection.sample import (
    CHUNK_STAR_COUNT,
    MIN_STAR_COUNT,
    Sample,
    apply_cuts,
    build_sample,
    select_sample,
)
from galaccel.selection.selection_function import SelectionFunction, infer_selection_function
from galaccel.utils.statistics import iter_slices

MAX_SUBSAMPLE_STAR_COUNT = 1_500_000  # for the dust map, the selection function and the luminosity ranges
SINGLE_POPULATION_NAME = "all stars"
NO_COLOUR_WARNING = AnalysisWarning(
    "no_colour",
    "The catalogue has no colour, so no complete tracers could be found, and dust and the magnitude limit "
    "may bias the result.",
    "Download one (bp_rp), or name its column with data.columns.colour.",
)


@dataclass(frozen=True)
class SelectionStrategy:
    """How a catalogue's stars are split into tracers, and what is assumed about the missing stars.

    `weighted` tracers are corrected for the missing stars by weights, so need not be complete.
    """

    tracers: TracerMode
    selection: SelectionMode
    weighted: bool = False
    warnings: tuple[AnalysisWarning, ...] = ()


@dataclass(frozen=True)
class TracerCandidate:
    """A tracer before the test of its counts. If `sample` could not be built, `skip_reason` says why."""

    name: str
    sample: Sample | None
    luminosity: LuminosityRange | None = None
    skip_reason: str = ""

    @classmethod
    def try_build(
        cls, name: str, build: Callable[[], Sample], luminosity: LuminosityRange | None = None
    ) -> Self:
        """Call `build`, and record a UserError as the reason to skip the tracer."""
        try:
            return cls(name, build(), luminosity)
        except UserError as error:
            return cls(name, None, luminosity, str(error))


@dataclass(frozen=True)
class CatalogueSplit:
    """The candidate tracers, by decreasing extent. The optional fields are set by a photometric split."""

    tracers: TracerMode
    candidates: Iterable[TracerCandidate]  # may be lazy, so that each is stored before the next is built
    dust: DustMap | None = None
    diagram: ColourMagnitudeDiagram | None = None
    selection_function: SelectionFunction | None = None
    frame_is_exact: bool = False  # true for a snapshot, and for a mock in the frame that it records


def choose_selection_strategy(
    catalogue: Catalogue,
    settings: SampleSettings,
    axisymmetric: bool = True,
    may_be_incomplete: bool | None = None,
) -> SelectionStrategy:
    """Resolve `data.tracers` and `data.selection`, with the default for whichever is not set.

    Tracers are found from the photometry, unless the user has chosen the stars or their selection. Otherwise
    the completeness is inferred if the survey `may_be_incomplete`, which is the default for sky coordinates.
    Both that and the tracers' weights compare counts at different azimuths, so need an `axisymmetric` model.
    """
    extras = catalogue.extras
    has_user_choice = settings.tracers or settings.selection or settings.absolute_magnitude
    prefers_auto = not has_user_choice and "magnitude" in extras
    defaults_to_auto = prefers_auto and "colour" in extras and catalogue.has_azimuth
    tracers = TracerMode.NONE
    if settings.label_column:
        tracers = TracerMode.LABELS
    elif settings.tracers == TracerMode.AUTO or defaults_to_auto:
        tracers = TracerMode.AUTO
    if settings.tracer_edges and tracers is not TracerMode.AUTO:
        raise UserError("data.tracer_edges needs data.tracers=auto, and so a magnitude and a colour.")

    if may_be_incomplete is None:
        may_be_incomplete = catalogue.sky is not None
    should_infer = may_be_incomplete and axisymmetric and tracers is not TracerMode.AUTO
    selection = SelectionMode(settings.selection or ("infer" if should_infer else "complete"))
    if selection is SelectionMode.INFER and not catalogue.has_azimuth:
        raise UserError(
            "data.selection=infer compares counts at different azimuths, and the table has no phi. "
            "Add it (data.columns.phi), or choose complete, column or unknown."
        )
    if selection is SelectionMode.COLUMN and "completeness" not in extras:
        raise UserError("data.selection=column needs data.completeness_column, the name of that column.")
    weighted = tracers is TracerMode.AUTO and selection is SelectionMode.COMPLETE and axisymmetric
    warnings = (NO_COLOUR_WARNING,) if prefers_auto and "colour" not in extras else ()
    return SelectionStrategy(tracers, selection, weighted, warnings)


def split_catalogue(
    catalogue: Catalogue, settings: SampleSettings, strategy: SelectionStrategy, volume: Volume | None = None
) -> CatalogueSplit:
    """Split the catalogue into candidate tracers. Pass `volume` if the stars are known to fill it."""
    if strategy.tracers is TracerMode.AUTO:
        split = _split_by_photometry(catalogue, settings, strategy, volume)
    elif strategy.tracers is TracerMode.LABELS:
        split = _split_by_label(catalogue, settings, strategy.selection, volume)
    else:
        sample = select_sample(catalogue, settings, strategy.selection, volume)
        sample = replace(sample, warnings=(*sample.warnings, *strategy.warnings))
        split = CatalogueSplit(TracerMode.NONE, [TracerCandidate(SINGLE_POPULATION_NAME, sample)])
    is_mock = volume is not None or catalogue.stated_volume is not None
    return replace(split, frame_is_exact=is_mock or catalogue.is_snapshot)


def describe_tracers(catalogue: Catalogue, settings: SampleSettings) -> list[dict[str, Any]]:
    """List the tracers that a run would try, before the test of their counts. Empty for one population."""
    strategy = choose_selection_strategy(catalogue, settings)
    if strategy.tracers is TracerMode.NONE:
        return []
    return [
        {
            "name": candidate.name,
            "stars": candidate.sample.counts["stars"] if candidate.sample else 0,
            "reach": compute_max_distance(candidate.sample) if candidate.sample else 0.0,
            "used": candidate.sample is not None,
            "note": candidate.skip_reason,
        }
        for candidate in split_catalogue(catalogue, settings, strategy).candidates
    ]


def compute_max_distance(sample: Sample) -> float:
    """Return the sample's greatest distance from the Sun, in kpc."""
    if sample.volume.max_distance:
        return sample.volume.max_distance
    stride = 1 + len(sample.stars) // MAX_SUBSAMPLE_STAR_COUNT
    stars = sample.stars.take(np.flatnonzero(sample.inside)[::stride])
    return float(sample.frame.compute_distance(stars.R, stars.phi, stars.z).max())


def make_no_tracer_error(reason: str, tracers: TracerMode) -> UserError:
    """Return the error for a catalogue with no usable tracer, quoting the first sentence of `reason`."""
    reason = reason.split(". ")[0].rstrip(".")  # the later sentences are hints for a single population
    hint = (
        "The completeness can be inferred only where it depends on magnitude and colour. Use a larger "
        "catalogue that fills a third of the sky or more, with no other cut"
        if tracers is TracerMode.AUTO
        else "Use fewer and larger populations, or another data.selection"
    )
    return UserError(f"No tracer is complete and large enough. {reason}. {hint}, {ONE_POPULATION_HINT}.")


def _split_by_label(
    catalogue: Catalogue, settings: SampleSettings, selection: SelectionMode, volume: Volume | None
) -> CatalogueSplit:
    labels = catalogue.extras.get("label")
    if labels is None or not 0 < len(catalogue.labels) <= MAX_LABEL_COUNT:
        raise UserError(
            f"data.tracers is auto, none, or a column with 1 to {MAX_LABEL_COUNT} different labels, and "
            f"{settings.tracers} has {len(catalogue.labels)}. Put the stars into a few bins first."
        )
    heights = [np.abs(catalogue.stars.z[labels == code]) for code in range(len(catalogue.labels))]
    # A population's extent is the height of its 100th highest star.
    order = np.argsort([-np.sort(z)[-100:].min() if len(z) else 0 for z in heights])
    select_population = partial(select_sample, catalogue, settings, selection, volume)
    candidates = (
        TracerCandidate.try_build(catalogue.labels[code], partial(select_population, labels == code))
        for code in order
    )
    return CatalogueSplit(TracerMode.LABELS, candidates)


def _split_by_photometry(
    catalogue: Catalogue, settings: SampleSettings, strategy: SelectionStrategy, known_volume: Volume | None
) -> CatalogueSplit:
    frame = catalogue.frame
    reddening_ratio = resolve_reddening_ratio(catalogue, settings.reddening_ratio)
    get_photometry = partial(Photometry.from_catalogue, catalogue, reddening_ratio=reddening_ratio)
    mask, cut_counts = apply_cuts(catalogue, settings, strategy.selection)
    if (velocity_count := int(catalogue.stars.has_velocity[mask].sum())) < MIN_STAR_COUNT:
        select_sample(catalogue, settings, strategy.selection)  # raises the error that lists the cuts
    stride = 1 + int(mask.sum()) // MAX_SUBSAMPLE_STAR_COUNT
    rows = np.flatnonzero(mask)[::stride]
    validate_photometry(get_photometry(rows), catalogue.columns)
    chunks = iter_slices(len(catalogue), CHUNK_STAR_COUNT)
    W = np.concatenate([get_photometry(chunk).wesenheit.astype(np.float32) for chunk in chunks])
    cut_counts["no_photometry"] = int((mask & ~np.isfinite(W)).sum())
    mask &= np.isfinite(W)

    volume, notes = find_volume(catalogue, mask, settings, SelectionMode.INFER, known_volume)
    stars = catalogue.stars.take(rows)
    inside = mask[rows] & volume.contains(stars.R, stars.phi, stars.z, frame)
    photometry = get_photometry(rows[inside])
    radius = volume.max_distance or float(photometry.distance.max())
    volume = replace(volume, max_distance=radius)
    dust = estimate_dust_map(photometry, radius, catalogue.columns.get("extinction"), volume.sightline_mask)
    selection_function = infer_selection_function(photometry, volume, frame, dust)
    survey = PhotometricSurvey(volume, frame, dust, selection_function)
    colour_cuts = find_colour_cuts(photometry.colour) if known_volume is None else []  # a mock has no cuts
    ranges = choose_luminosity_ranges(
        survey, photometry, stride, strategy.weighted, colour_cuts, settings.tracer_edges
    )
    reason = f"Of these {velocity_count:,} stars, no range of luminosity is seen throughout any region"
    if colour_cuts:
        description = "were cut at a colour of " + " and ".join(f"{colour:.2f}" for colour in colour_cuts)
        reason += f", since they {description}"
        notes.append(f"The stars {description}. Each tracer stops before dust takes many across.")
    if not ranges:
        raise make_no_tracer_error(reason, TracerMode.AUTO)
    digest = _hash_catalogue(catalogue, mask)
    regions = {luminosity: luminosity.compute_volume(volume, frame, dust) for luminosity in ranges}

    def build_tracer(luminosity: LuminosityRange) -> Sample:
        region = regions[luminosity]
        tracer_mask = mask & luminosity.contains(W)
        counts = cut_counts | {"other_tracers": int(mask.sum() - tracer_mask.sum())}
        weighting = replace(survey, volume=region) if strategy.weighted else None
        sample = build_sample(
            catalogue, settings, strategy.selection, tracer_mask, region, counts, notes, weighting
        )
        return replace(sample, origin_digest=f"{digest} {luminosity}")

    ranges.sort(key=lambda luminosity: -np.quantile(regions[luminosity].max_distances, 0.9))
    candidates = (
        TracerCandidate.try_build(str(luminosity), partial(build_tracer, luminosity), luminosity)
        for luminosity in ranges
    )
    diagram = ColourMagnitudeDiagram.from_photometry(photometry, catalogue.columns)
    return CatalogueSplit(TracerMode.AUTO, candidates, dust, diagram, selection_function)


def _hash_catalogue(catalogue: Catalogue, mask: Array) -> str:
    """Hash the columns as they were read, since their last bits are the same on every processor."""
    columns = vars(catalogue.stars) if catalogue.sky is None else catalogue.sky.get_columns()
    digest = hashlib.sha256()
    for column in (*columns.values(), catalogue.extras["magnitude"], catalogue.extras["colour"]):
        digest.update(np.ascontiguousarray(column[mask]).data)
    return digest.hexdigest()
