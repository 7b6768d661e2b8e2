"""Compare several evaluations with the first, the reference: their settings, and the shift of each result."""

import itertools
import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from galaccel.errors import UserError
from galaccel.evaluation.summary import RESULT_LABELS, ScalarResult, label_inner_surface_density

LIKELIHOOD_LABEL = "Held-out log-likelihood"


@dataclass(frozen=True)
class RunVariant:
    """One evaluation, as read from its summary.json.

    Attributes
    ----------
    conditions
        The settings, and the counts, checksums and versions that may also explain a shift.
    results
        The measured results by label. The interval of the held-out log-likelihood is the members' scatter.
    held_out_star_count, fingerprint
        These identify the stars of the held-out log-likelihood.
    """

    name: str
    conditions: dict[str, Any]
    results: dict[str, ScalarResult]
    warning_codes: list[str]
    held_out_star_count: int | None
    fingerprint: str

    def find_differences(self, reference: RunVariant) -> dict[str, list[Any]]:
        """Return [the value of `reference`, this variant's value] for each condition that differs."""
        old, new = reference.conditions, self.conditions
        keys = [key for key in old | new if old.get(key) != new.get(key)]
        for group in ("data", "model"):
            if f"{group}.kind" in keys:  # omit the keys that only one of the two kinds has
                keys = [key for key in keys if not key.startswith(f"{group}.") or (key in old and key in new)]
        return {key: [old.get(key), new.get(key)] for key in keys}

    def is_comparable(self, reference: RunVariant, label: str) -> bool:
        """Return False for a held-out log-likelihood on other stars than that of `reference`."""
        if label != LIKELIHOOD_LABEL or label not in reference.results:
            return True
        has_same_count = self.held_out_star_count == reference.held_out_star_count
        return has_same_count and self.fingerprint == reference.fingerprint

    def compute_shift(self, reference: RunVariant, label: str) -> tuple[float, float]:
        """Return a result's shift from `reference`, in its unit and in total errors of that, or NaN."""
        if label not in self.results.keys() & reference.results or not self.is_comparable(reference, label):
            return math.nan, math.nan
        shift = self.results[label].value - reference.results[label].value
        return shift, shift / (reference.results[label].total_error or math.nan)


def read_variants(paths: Sequence[Path], summary_files: Sequence[Path]) -> list[RunVariant]:
    """Read each summary file, and name it by the corresponding one of `paths`, less their common prefix."""
    if len({file.resolve() for file in summary_files}) < len(summary_files):
        raise UserError(f"An evaluation is named twice in {', '.join(map(str, paths))}. Give each once.")
    absolute_paths = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100
    prefix = os.path.commonpath([path.parent for path in absolute_paths])
    # A file name need not be valid Unicode.
    names = [str(path.relative_to(prefix)).encode(errors="replace").decode() for path in absolute_paths]
    return [_read_variant(name, file) for name, file in zip(names, summary_files, strict=True)]


def _read_variant(name: str, file: Path) -> RunVariant:
    try:
        summary = json.loads(file.read_bytes())
        provenance = summary["provenance"]
        results = {
            label: ScalarResult(**summary[key]) for key, label in RESULT_LABELS.items() if summary[key]
        }
        inner = ScalarResult.from_dict(summary["details"]["inner_surface_density"])
        results |= label_inner_surface_density(inner)
        if held_out := summary.get("held_out_log_likelihood") or {}:
            value, scatter = held_out["value"], held_out["scatter"]
            lo, hi = (None, None) if scatter is None else (value - scatter, value + scatter)
            results[LIKELIHOOD_LABEL] = ScalarResult(value, lo, hi, sys=0.0, unit="", budget={})
        conditions = provenance["settings"] | {key: summary[key] for key in ("members", "stars", "tracers")}
        checksums = [input_file["sha256"][:12] for input_file in provenance["input"] or []]
        conditions["input's checksum"] = " ".join(checksums) or None
        conditions |= {f"version of {package}": number for package, number in provenance["versions"].items()}
        codes = [warning["code"] for warning in summary["warnings"]]
        star_count = held_out.get("star_count")
        return RunVariant(name, conditions, results, codes, star_count, provenance["fingerprint"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise UserError(f"{file} is damaged, or from an earlier version. Evaluate its run again.") from error


def list_measured_labels(variants: Sequence[RunVariant]) -> list[str]:
    """List the labels of the results that at least one variant has."""
    labels = dict.fromkeys(label for variant in variants for label in variant.results)
    return sorted(labels, key=lambda label: label == LIKELIHOOD_LABEL)


def build_comparison_table(variants: Sequence[RunVariant]) -> Table:
    """Build comparison.ecsv, which has one row for each result of each variant."""
    reference = variants[0]
    rows = []
    for label, variant in itertools.product(list_measured_labels(variants), variants):
        if result := variant.results.get(label):
            numbers = np.array([result.value, result.lo, result.hi, result.sys], float)  # None becomes NaN
            shifts = variant.compute_shift(reference, label)
            rows.append([label, variant.name, *numbers, *shifts, result.unit])
    names = ("quantity", "run", "value", "lo", "hi", "sys", "shift", "shift_in_errors", "unit")
    differences = {variant.name: variant.find_differences(reference) for variant in variants[1:]}
    return Table(rows=rows or None, names=names, meta={"differences": differences})
