"""Preparation of a catalogue before training: the choice of tracers, and the statistics that need no flow."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import StarCountMap, build_density_plan
from galaccel.equilibrium.assessment import is_steady, run_mean_velocity_subtest
from galaccel.equilibrium.kinematics import (
    RADIAL,
    BinnedKinematics,
    FaceOnKinematics,
    bin_face_on,
    bin_kinematics,
)
from galaccel.equilibrium.significance import BOTH
from galaccel.estimators.boltzmann import PERTURBED_TEST_FUNCTION_OFFSET, STEADY_TEST_FUNCTION_OFFSET
from galaccel.estimators.field import Tracer
from galaccel.io.settings import TracerMode
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import ColourMagnitudeDiagram
from galaccel.selection.sample import Sample
from galaccel.selection.selection_function import SelectionFunction
from galaccel.selection.tracers import (
    CatalogueSplit,
    TracerCandidate,
    compute_max_distance,
    make_no_tracer_error,
)
from galaccel.selection.validation import SelectionCheck, check_selection
from galaccel.uncertainty.variations import SystematicVariations, compute_mean_midplane, fit_variations
from galaccel.utils.progress import create_progress_bar

THREAD_COUNT = 2  # each holds one tracer's counts, so more would cost memory


@dataclass(frozen=True)
class TracerRecord:
    """A row of tracers.ecsv. `max_distance` is in kpc, and `wesenheit_limits` in mag, or None if open."""

    name: str
    star_count: int = 0
    radial_velocity_count: int = 0
    max_distance: float | None = None
    wesenheit_limits: tuple[float | None, float | None] = (None, None)
    skip_reason: str = ""


@dataclass(frozen=True)
class UsedTracer:
    """What a run stores of a tracer that passed its test."""

    record: TracerRecord
    volume: Volume
    star_counts: StarCountMap
    selection_check: SelectionCheck


@dataclass(frozen=True)
class CatalogueStatistics:
    """`tracers` are in the order of a member's models.

    `moment_potential` is fitted to the stars' moments. Runs of format 1 lack it, and their `variations` are
    only estimates. `face_on` is None if the stars have no azimuths, and in runs of formats 1 and 2.
    """

    tracers: list[UsedTracer]
    excluded_tracers: list[TracerRecord]
    kinematics: BinnedKinematics
    moment_potential: EnsemblePotential | None
    variations: SystematicVariations
    frame_is_exact: bool
    dust: DustMap | None = None
    diagram: ColourMagnitudeDiagram | None = None
    selection_function: SelectionFunction | None = None
    face_on: FaceOnKinematics | None = None

    def compute_stars_per_area(self, R: Array, z: Array) -> Array:
        """Return the stars of all tracers per kpc² of the (R, z) plane, at `R` and `z` in kpc."""
        return np.sum([tracer.star_counts.interpolate_counts(R, z) for tracer in self.tracers], axis=0)


def choose_tracers(
    split: CatalogueSplit, axisymmetric: bool
) -> tuple[dict[int, Tracer], CatalogueStatistics]:
    """Return the tracers that pass the test of their counts, by index in `split`, and their statistics.

    A single population is used even if it fails, and its results then carry a warning.
    """
    candidates = list(split.candidates)
    samples = {index: candidate.sample for index, candidate in enumerate(candidates) if candidate.sample}
    excluded = [_make_record(candidate) for candidate in candidates if not candidate.sample]
    if not samples:
        raise make_no_tracer_error(f"{excluded[0].name}: {excluded[0].skip_reason}", split.tracers)

    def build_tracer(index: int) -> Tracer:
        plan = build_density_plan(samples[index], axisymmetric)
        return Tracer(samples[index], plan, candidates[index].luminosity)

    with ThreadPoolExecutor(THREAD_COUNT) as pool:
        results = pool.map(build_tracer, samples)
        tracers = list(create_progress_bar("Fitting the densities", results, total=len(samples)))
        # Few tracers fail their test, so the moments of all are fitted while the tests run.
        moment_fit = pool.submit(_fit_moments, tracers, split, axisymmetric)
        checks = [pool.submit(check_selection, t.sample, t.density, bool(t.luminosity)) for t in tracers]
        pending: list[Future[Any]] = [moment_fit, *checks]
        futures = as_completed(pending)
        list(create_progress_bar("Testing the tracers", futures, total=len(checks) + 1))

    chosen = {}
    used = []
    for index, tracer, check in zip(samples, tracers, (future.result() for future in checks), strict=True):
        record = _make_record(candidates[index])
        if split.tracers is not TracerMode.NONE and (reason := _get_exclusion_reason(tracer.sample, check)):
            excluded.append(replace(record, skip_reason=reason))
        else:
            chosen[index] = tracer
            used.append(UsedTracer(record, tracer.sample.volume, tracer.density.star_counts, check))
    if not chosen:
        raise make_no_tracer_error(f"{excluded[0].name}: {excluded[0].skip_reason}", split.tracers)
    is_subset = len(chosen) < len(tracers)
    fit = _fit_moments(list(chosen.values()), split, axisymmetric) if is_subset else moment_fit.result()
    face_on = bin_face_on([tracer.sample for tracer in chosen.values()], fit[0].midplane)
    photometry = split.dust, split.diagram, split.selection_function
    return chosen, CatalogueStatistics(used, excluded, *fit, split.frame_is_exact, *photometry, face_on)


def _fit_moments(
    tracers: Sequence[Tracer], split: CatalogueSplit, axisymmetric: bool
) -> tuple[BinnedKinematics, EnsemblePotential, SystematicVariations]:
    """Bin the velocities and fit their moments, with test functions that suit the disc's state."""
    kinematics = bin_kinematics([tracer.sample for tracer in tracers], compute_mean_midplane(tracers))
    is_streaming = axisymmetric and not is_steady(kinematics)
    has_radial_streaming = is_streaming and run_mean_velocity_subtest(kinematics, RADIAL, BOTH).failed
    offset = PERTURBED_TEST_FUNCTION_OFFSET if has_radial_streaming else STEADY_TEST_FUNCTION_OFFSET
    return kinematics, *fit_variations(tracers, split.dust, split.frame_is_exact, offset, is_streaming)


def _get_exclusion_reason(sample: Sample, check: SelectionCheck) -> str | None:
    """Return why the tracer's counts cannot be used, or None if they can."""
    for warning in sample.warnings:
        if warning.code == "selection":
            return warning.message
    return check.description if check.unbounded else None


def _make_record(candidate: TracerCandidate) -> TracerRecord:
    limits: tuple[float | None, float | None] = (None, None)
    if luminosity := candidate.luminosity:
        limits = luminosity.bright if np.isfinite(luminosity.bright) else None, luminosity.faint
    if (sample := candidate.sample) is None:
        return TracerRecord(candidate.name, wesenheit_limits=limits, skip_reason=candidate.skip_reason)
    counts = sample.counts["stars"], sample.counts["with_radial_velocity"]
    return TracerRecord(candidate.name, *counts, compute_max_distance(sample), limits)
