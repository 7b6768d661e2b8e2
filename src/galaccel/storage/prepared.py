"""The prepared stars on disk: what the members train on, and the statistics of the catalogue."""

import json
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from galaccel.coordinates.volume import Volume
from galaccel.density.plan import DensityPlan, StarCountMap
from galaccel.equilibrium.kinematics import BinnedKinematics, FaceOnKinematics
from galaccel.errors import UserError
from galaccel.estimators.field import Tracer
from galaccel.models.scalings import Scalings
from galaccel.potential.distortions import make_mode_vector
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.preparation import CatalogueStatistics, TracerRecord, UsedTracer
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import ColourMagnitudeDiagram
from galaccel.selection.sample import FEW_STARS_WARNING_COUNT, Sample
from galaccel.selection.selection_function import SelectionFunction
from galaccel.selection.tracers import SINGLE_POPULATION_NAME, CatalogueSplit
from galaccel.selection.validation import SelectionCheck
from galaccel.storage import codec
from galaccel.storage.run import Run, SampleDescription
from galaccel.uncertainty.variations import SystematicVariations
from galaccel.utils.files import compute_digest

SCALING_STAR_COUNT = 300_000  # enough for medians
INDEX_FILE = "tracers.json"

# What the members train on, which only the cache holds.


@dataclass(frozen=True)
class TracerInputs:
    """One tracer, as a member trains on it."""

    sample: Sample
    density: DensityPlan
    scalings: Scalings


def store_candidates(split: CatalogueSplit, directory: Path) -> CatalogueSplit:
    """Write the stars of `split` to `directory` and memory-map them, so that the catalogue can be freed."""
    stored = []
    for index, candidate in enumerate(split.candidates):
        if candidate.sample is not None:
            tracer_directory = directory / f"tracer_{index}" / "sample"
            codec.save(tracer_directory, candidate.sample)
            candidate = replace(candidate, sample=codec.load(tracer_directory, Sample))
        stored.append(candidate)
    return replace(split, candidates=stored)


def store_tracers(
    chosen: Mapping[int, Tracer], statistics: CatalogueStatistics, directory: Path
) -> SampleDescription:
    """Complete the stored candidates whose indices are in `chosen`, and remove the others."""
    tracer_directories = [directory / f"tracer_{index}" for index in chosen]
    for tracer_directory, tracer in zip(tracer_directories, chosen.values(), strict=True):
        inside = np.flatnonzero(tracer.sample.inside)
        subsample = tracer.sample.stars.take(inside[:: 1 + len(inside) // SCALING_STAR_COUNT])
        codec.save(tracer_directory / "density", tracer.density)
        codec.save(
            tracer_directory / "scalings.json", Scalings.from_stars(subsample, tracer.density.midplane)
        )
    for tracer_directory in set(directory.glob("tracer_*")) - set(tracer_directories):
        shutil.rmtree(tracer_directory, ignore_errors=True)
    codec.save(directory / INDEX_FILE, [tracer_directory.name for tracer_directory in tracer_directories])
    save_statistics(statistics, directory / "findings")
    return _describe_samples([tracer.sample for tracer in chosen.values()])


def load_tracers(directory: Path) -> list[TracerInputs]:
    """Load the tracers, the farthest-reaching first. Workers share the memory-mapped arrays."""
    return [
        TracerInputs(
            codec.load(directory / name / "sample", Sample),
            codec.load(directory / name / "density", DensityPlan),
            codec.load(directory / name / "scalings.json", Scalings),
        )
        for name in codec.load(directory / INDEX_FILE, list[str])
    ]


def _describe_samples(samples: list[Sample]) -> SampleDescription:
    """Describe the first sample, with the counts and the fingerprint of them all."""
    first = samples[0]
    counts = first.counts.copy()
    fingerprint = first.fingerprint
    for sample in samples[1:]:
        counts["stars"] += sample.counts["stars"]
        counts["with_radial_velocity"] += sample.counts["with_radial_velocity"]
        fingerprint = compute_digest([fingerprint, sample.fingerprint])
    cuts = counts["cuts"] = dict(counts["cuts"])
    if "other_tracers" in cuts:
        unused = cuts.pop("other_tracers") + cuts.pop("outside_volume")
        cuts["in_no_tracer"] = unused - counts["stars"] + first.counts["stars"]
    warnings = first.warnings
    if counts["with_radial_velocity"] >= FEW_STARS_WARNING_COUNT:
        warnings = tuple(warning for warning in warnings if warning.code != "few_stars")
    return SampleDescription(
        frame=first.frame,
        volume=first.volume,
        selection=first.selection,
        counts=counts,
        has_errors=first.has_errors,
        has_azimuth=first.has_azimuth,
        velocity_masks=first.velocity_masks,
        warnings=warnings,
        notes=first.notes,
        fingerprint=fingerprint,
    )


# The statistics, of which each run keeps a copy.


@dataclass(frozen=True)
class _TracerEntry:
    record: TracerRecord
    volume: Volume


@dataclass(frozen=True)
class _TracerIndex:
    used: list[_TracerEntry]
    left_out: list[TracerRecord]
    frame_is_exact: bool


def save_statistics(statistics: CatalogueStatistics, directory: Path) -> None:
    """Write `statistics` as the files of a run's findings/."""
    entries = [_TracerEntry(tracer.record, tracer.volume) for tracer in statistics.tracers]
    files: dict[Path, object] = {
        directory / INDEX_FILE: _TracerIndex(entries, statistics.excluded_tracers, statistics.frame_is_exact),
        directory / "tally.npz": statistics.kinematics,
        directory / "moments_potential.npz": statistics.moment_potential,
        directory / "refits.npz": statistics.variations,
        directory / "dust.npz": statistics.dust,
        directory / "diagram.npz": statistics.diagram,
        directory / "selection_function.npz": statistics.selection_function,
        directory / "face_on.npz": statistics.face_on,
    }
    for index, tracer in enumerate(statistics.tracers):
        files[_get_tracer_directory(index, directory) / "star_counts.npz"] = tracer.star_counts
        files[_get_tracer_directory(index, directory) / "selection.json"] = tracer.selection_check
    for path, content in files.items():
        if content is not None:
            codec.save(path, content)


def load_statistics(run: Run) -> CatalogueStatistics:
    """Load the catalogue statistics of `run`, migrated to the current format."""
    directory = run.statistics_directory

    def load[T](path: Path, annotation: type[T]) -> T:
        return codec.load(path, annotation, run.migrate)

    def load_tracer(index: int, entry: _TracerEntry) -> UsedTracer:
        counts = load(_get_tracer_directory(index, directory) / "star_counts.npz", StarCountMap)
        check = load(_get_tracer_directory(index, directory) / "selection.json", SelectionCheck)
        return UsedTracer(entry.record, entry.volume, counts, check)

    def load_optional[T](name: str, annotation: type[T]) -> T | None:
        return load(directory / name, annotation) if (directory / name).exists() else None

    try:
        if (directory / INDEX_FILE).exists():
            tracers = load(directory / INDEX_FILE, _TracerIndex)
            variations = load(directory / "refits.npz", SystematicVariations)
            moments = load(directory / "moments_potential.npz", EnsemblePotential)
        else:
            tracers, variations = _load_format_1(run)
            moments = None
        return CatalogueStatistics(
            [load_tracer(index, entry) for index, entry in enumerate(tracers.used)],
            tracers.left_out,
            load(directory / "tally.npz", BinnedKinematics),
            moments,
            variations,
            tracers.frame_is_exact,
            load_optional("dust.npz", DustMap),
            load_optional("diagram.npz", ColourMagnitudeDiagram),
            load_optional("selection_function.npz", SelectionFunction),
            load_optional("face_on.npz", FaceOnKinematics),
        )
    except (OSError, EOFError, ValueError, TypeError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(
            f"{directory} is missing or damaged ({error}). Delete it, and repeat the training command."
        ) from error


def _load_format_1(run: Run) -> tuple[_TracerIndex, SystematicVariations]:
    """Migrate format 1, which has one population and only an estimate of the bias from the errors."""
    counts = run.description.counts
    volume = run.description.volume
    record = TracerRecord(
        SINGLE_POPULATION_NAME, counts["stars"], counts["with_radial_velocity"], volume.max_distance
    )
    bias = json.loads((run.statistics_directory / "error_bias.json").read_bytes())
    variations = SystematicVariations(make_mode_vector(radial=bias["a_R"], vertical=bias["a_z"]))
    return _TracerIndex([_TracerEntry(record, volume)], [], frame_is_exact=run.is_mock), variations


def _get_tracer_directory(tracer: int, directory: Path) -> Path:
    """Return the directory of the tracer with that index. The first has no subdirectory."""
    return directory / f"tracer_{tracer}" if tracer else directory
