"""Migrations of the objects and configs that runs of earlier formats store.

Default values are literals, so that a later change to a class cannot alter a stored run.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from galaccel.settings import load_group_options, merge_mappings


@dataclass(frozen=True)
class Migration:
    """The changes to each class, by its current name, that a run of `last_format` or earlier needs.

    Keys are removed, then renamed, and then `defaults` fill in those that are absent.
    """

    name: str
    last_format: int
    removed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    renamed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    defaults: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


MIGRATIONS = (
    Migration(
        "structured_selection_check",
        last_format=1,
        removed={"SelectionCheck": ("error_R", "error_z")},
        defaults={"SelectionCheck": {"bounded": False, "finding": ""}, "BinnedKinematics": {"blur": 0.0}},
    ),
    Migration(
        "hints_and_test_function_offset",
        last_format=2,
        removed={"BinnedKinematics": ("correlation",)},
        defaults={
            "SelectionCheck": {"remedy": ""},
            "AnalysisWarning": {"remedy": ""},
            "SystematicVariations": {"lead": 2.0},
        },
    ),
    Migration(
        "explicit_empty_values",  # .npz files omitted None, NaN and empty mappings
        last_format=3,
        defaults={
            "StarCountMap": {"coverage": None},
            "SystematicVariations": {"spreads": {}, "shifts": {}, "chi2": 0.0}
            | dict.fromkeys(("residual", "offset", "motions", "by_rings")),
        },
    ),
    Migration(
        "standard_field_names",
        last_format=3,
        renamed={
            "SelectionFunction": {"stars": "star_counts", "ratio": "reddening_ratio"},
            "ColourMagnitudeDiagram": {
                "ratio": "reddening_ratio",
                "magnitude": "magnitude_column",
                "colour": "colour_column",
            },
            "RingEquations": {
                "free": "constant_term",
                "sheets": "basis",
                "by_sheet": "mass_design",
                "by_mode": "mode_design",
                "by_ring": "ring_design",
            },
            "BinnedVelocityMoments": {"stars": "star_counts"},
            "StarCountMap": {"coverage": "completeness"},
            "SampleDescription": {"caveats": "warnings"},
            "FaceOnKinematics": {
                "stars": "star_counts",
                "sums": "velocity_sums",
                "squares": "squared_velocity_sums",
            },
            "SystematicVariations": {
                "per_stretch": "distance_response",
                "spreads": "subsample_variances",
                "equations": "equation_count",
                "offset": "parallax_offset",
                "lead": "test_function_offset",
                "motions": "velocity_moments",
                "by_rings": "ring_equations",
                "per_dose": "error_bias",
            },
            "SelectionCheck": {"effect": "excess_residual", "finding": "description", "remedy": "hint"},
            "TracerRecord": {
                "stars": "star_count",
                "with_radial_velocity": "radial_velocity_count",
                "reach": "max_distance",
                "limits": "wesenheit_limits",
                "note": "skip_reason",
            },
            "BinnedKinematics": {
                "stars": "star_counts",
                "sums": "velocity_sums",
                "squares": "squared_velocity_sums",
                "blur": "error_variance_fraction",
            },
        },
    ),
)


def migrate_object(run_format: int, class_name: str, stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert the stored fields of a `class_name` from `run_format` to the current format."""
    for migration in MIGRATIONS:
        if run_format <= migration.last_format:
            removed = migration.removed.get(class_name, ())
            renamed = migration.renamed.get(class_name, {})
            retained = {renamed.get(key, key): value for key, value in stored.items() if key not in removed}
            stored = {**migration.defaults.get(class_name, {}), **retained}
    return stored


def upgrade_config(config: Mapping[str, Any], run_format: int) -> dict[str, Any]:
    """Convert a stored config of `run_format` to today's keys. Absent keys get their defaults."""
    data, model = (
        merge_mappings(load_group_options(group).get(str(config[group].get("kind")), {}), config[group])
        for group in ("data", "model")
    )
    if isinstance(data.get("sky"), Mapping):  # a kind of mock, with defaults of its own
        data["sky"] = merge_mappings(load_group_options("data")["sky"]["sky"], data["sky"])
    if run_format < 2:  # there were no tracers, whatever photometry the catalogue had
        data["tracers"] = data.get("tracers") or "none"
    if run_format < 3 and not model.get("axisymmetric", True):  # the stars were one population
        default_selection = "column" if data.get("completeness_column") else "complete"
        data["selection"] = data.get("selection") or default_selection
    if run_format < 3 and data.get("parallax_zero_point") == "auto":  # the default was no zero point
        data["parallax_zero_point"] = 0.0
    if not data.get("ruwe_drops_stars"):  # a key of format 3. If true, it prevents extending the run
        data.pop("ruwe_drops_stars", None)
    return {**config, "data": data, "model": model}
