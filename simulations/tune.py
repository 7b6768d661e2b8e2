"""Scan the correction's hyperparameters on perturbed mock surveys from independent code.

Each NAME.parquet needs its NAME_truth.ecsv, as for benchmarks/downloads.py. No flow is trained.
Never report the correction's accuracy on the files that it was tuned on.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np
from astropy.table import Table
from check import split_basis

from galaccel.config import compose_config, resolve_config
from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium import bias_prediction, correction
from galaccel.equilibrium.bias_prediction import KinematicFeatures, find_covered_cells, load_simulation_suite
from galaccel.pipeline import prepare_stars
from galaccel.potential import mass
from galaccel.storage import codec
from galaccel.training.settings import RunSettings
from galaccel.uncertainty.variations import SystematicVariations

PARAMETER_GRID = [
    (bias_prediction, "RIDGE", (0.4, 0.6, 1.0, 1.6)),
    (bias_prediction, "LOG_STRENGTH_BANDWIDTH", (0.3, 0.45, 0.6)),
    (correction, "RING_MISMATCH_FRACTION", (0.3, 0.6, 1.0)),
]


class MockCatalogue:
    def __init__(self, file: Path, keys: list[str]) -> None:
        config = resolve_config(compose_config("train", ["data=catalogue", f"data.path={file}", *keys]))
        with prepare_stars(RunSettings.from_plain(config)) as stars:
            self.variations = codec.load(stars.directory / "findings" / "refits.npz", SystematicVariations)
            self.R0 = stars.description.frame.R0
        self.true = Table.read(file.with_name(f"{file.stem}_truth.ecsv")).meta

    def compute_errors(self) -> Array:
        """Return the errors of the circular speed and of Σ, in per cent."""
        moments, equations = self.variations.velocity_moments, self.variations.ring_equations
        assert moments and equations, "The catalogue has no ring equations: its stars show no streaming."
        features = KinematicFeatures(moments.take(find_covered_cells(moments)), load_simulation_suite())
        masses = correction.fit_corrected_masses(
            equations, moments, features, self.variations.error_bias, 1
        ).best
        components = split_basis(equations.basis, self.R0)
        speed = np.sqrt(-self.R0 * components.a_R(self.R0, components.midplane) @ masses)
        measured = np.array([speed, mass.compute_column_density(components) @ masses])
        return 100 * (measured / [self.true["v_circ"], self.true["surface_density"]] - 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY", help="keys that the files need")
    options = parser.parse_args()
    catalogues = [MockCatalogue(file, options.set) for file in options.files]
    print("Mean and rms error, in per cent.")
    for module, name, values in PARAMETER_GRID:
        for value in values:
            with patch.object(module, name, value):
                errors = np.array([catalogue.compute_errors() for catalogue in catalogues])
            speed, column = (f"{row.mean():+.1f}, {np.sqrt(np.mean(row**2)):.1f}" for row in errors.T)
            print(f"{name} = {value}: v_circ {speed}; surface_density {column}", flush=True)
