"""Generate a deep catalogue of any size: isothermal layers with a flat rotation curve, seen through dust.

The mock sky would take half an hour and 15 GB for 2·10⁷ rows, and copies of a smaller one share its noise.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.sky import draw_measurement_errors, to_sky
from galaccel.coordinates.volume import convert_offset_to_cylindrical

BATCH_SIZE = 500_000
MAX_DISTANCE_KPC = 2.5
MAGNITUDE_LIMIT = 14.5
# Φ = v_c² ln R + 2 σ² ln cosh(z / h)
CIRCULAR_SPEED_KM_S = 230.0
DISPERSION_KM_S = 20.0
SCALE_HEIGHT_KPC = 0.45
ERRORS = {"parallax_error": 0.02, "pmra_error": 0.02, "pmdec_error": 0.02, "radial_velocity_error": 2.0}


def compute_true_a_z(z: Array) -> Array:
    """Compute a_z in km²/s²/kpc at heights in kpc."""
    return -2 * DISPERSION_KM_S**2 / SCALE_HEIGHT_KPC * np.tanh(z / SCALE_HEIGHT_KPC)


def generate_batch(rng: np.random.Generator, frame: Frame) -> pa.Table:
    offset = np.array(
        [
            *rng.uniform(-MAX_DISTANCE_KPC, MAX_DISTANCE_KPC, (2, BATCH_SIZE)),
            rng.logistic(-frame.z0, SCALE_HEIGHT_KPC / 2, BATCH_SIZE),
        ]
    )
    distance = np.linalg.norm(offset, axis=0)
    height = np.abs(offset[2]) + 1e-9
    dust = 0.08 * (distance + offset[1] / 2) / height * -np.expm1(-height / 0.1)
    is_giant = rng.random(BATCH_SIZE) < 0.1
    dwarf_magnitude = rng.uniform(2, 6, BATCH_SIZE)
    magnitude = (
        np.where(is_giant, rng.normal(0.4, 0.5, BATCH_SIZE), dwarf_magnitude)
        + 5 * np.log10(distance)
        + 10
        + dust
    )
    colour = (
        np.where(is_giant, 1.2, 0.2 * dwarf_magnitude - 0.1) + rng.normal(0, 0.05, BATCH_SIZE) + dust / 1.9
    )
    detected = (distance < MAX_DISTANCE_KPC) & (
        magnitude + rng.logistic(0, 0.15, BATCH_SIZE) < MAGNITUDE_LIMIT
    )
    v_R, v_phi, v_z = rng.normal(0, DISPERSION_KM_S, (3, detected.sum()))
    sky = to_sky(
        Stars(
            *convert_offset_to_cylindrical(offset[:, detected], frame),
            v_R,
            CIRCULAR_SPEED_KM_S + v_phi / np.sqrt(2),
            v_z,
        ),
        frame,
    )
    sky = draw_measurement_errors(
        type(sky)(**sky.get_columns(), **{k: np.full(len(sky), e) for k, e in ERRORS.items()}), rng
    )
    photometry = {
        "phot_g_mean_mag": magnitude[detected],
        "bp_rp": colour[detected],
        "ag_gspphot": dust[detected],
    }
    return pa.table({name: x.astype(np.float32) for name, x in (sky.get_columns() | photometry).items()})


def write_download(path: Path, row_count: int) -> None:
    """Write `row_count` rows to a Parquet file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    frame = Frame()
    with parquet.ParquetWriter(path, generate_batch(rng, frame).schema, use_dictionary=False) as file:
        while row_count > 0:
            file.write_table(table := generate_batch(rng, frame).slice(0, row_count))
            row_count -= len(table)
