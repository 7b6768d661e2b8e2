"""Simulate the perturbed discs and write the file that the package ships. An interrupted run resumes."""

import argparse
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from galaxy import BLOCK_SIZE, Galaxy
from joblib import Parallel, delayed
from perturbations import KINDS, PerturbationTerm, draw_perturbation
from response import ResponseEstimator

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.bias_prediction import (
    ASYMMETRIC_BIAS_FIELDS,
    NODE_AZIMUTHS_RAD,
    NODE_HEIGHTS_KPC,
    NODE_OFFSETS_KPC,
    SUITE_FIELDS,
    SUITE_PATH,
    QuantizedArray,
    SimulationSuite,
)
from galaccel.storage import codec
from galaccel.utils.files import compute_digest, write_atomically

GALAXY_COUNT = 12
DISCS_PER_GALAXY = 240
POINT_COUNT = 2**16
# Strong perturbations are rare, and the response is nonlinear, so weak ones cannot be scaled up. Each draw is
# screened with fewer points, and accepted with probability (streaming / STRONG_STREAMING_KM_S)².
SCREENING_DIVISOR = 16
STRONG_STREAMING_KM_S = 10.0
ACCEPTANCE_LIMITS = (0.15, 1.0)
# The numbers of principal components of the fields that are even and odd under reflection in the plane.
EVEN_PATTERN_COUNT, ODD_PATTERN_COUNT = 280, 70
SOURCE_FILES = ("galaxy.py", "response.py", "perturbations.py", "orbits.c")  # part of the cache key
ODD_FIELDS = ("bending", *ASYMMETRIC_BIAS_FIELDS)


def simulate_galaxy(seed: int, disc_count: int, point_count: int, directory: Path) -> dict[str, Array]:
    """Simulate the discs of one galaxy, or load them from the cache in `directory`."""
    code = [Path(__file__).with_name(name).read_text(encoding="utf-8") for name in SOURCE_FILES]
    key = [seed, disc_count, point_count, SCREENING_DIVISOR, STRONG_STREAMING_KM_S, ACCEPTANCE_LIMITS, code]
    path = directory / f"galaxy_{compute_digest(key)}.npz"
    if not path.exists():
        rng = np.random.default_rng(seed)
        galaxy = Galaxy.draw(rng)
        estimator = ResponseEstimator(galaxy, point_count, rng)
        screener = ResponseEstimator(galaxy, max(point_count // SCREENING_DIVISOR, BLOCK_SIZE), rng)
        has_kind, perturbations = zip(*islice(sample_perturbations(screener, rng), disc_count), strict=True)
        fields = np.array([estimator.measure_fields(terms) for terms in perturbations], dtype=np.float32)
        heights = estimator.average_at_nodes(np.abs(estimator.points.z))
        sigma_R = np.sqrt(estimator.average_at_nodes(estimator.points.v_R**2))
        with write_atomically(path) as partial:
            np.savez(partial, has_kind=has_kind, fields=fields, heights=heights, sigma_R=sigma_R)
    return dict(np.load(path))


def sample_perturbations(
    screener: ResponseEstimator, rng: np.random.Generator
) -> Iterator[tuple[Array, list[PerturbationTerm]]]:
    """Yield (mask over `KINDS`, terms) by rejection sampling that favours strong perturbations."""
    while True:
        has_kind, terms = draw_perturbation(rng)
        probability = (screener.measure_streaming(terms) / STRONG_STREAMING_KM_S) ** 2
        if rng.random() < np.clip(probability, *ACCEPTANCE_LIMITS):
            yield has_kind, terms


def pack_suite(galaxies: list[dict[str, Array]]) -> SimulationSuite:
    """Compress the discs. Each is followed by its mirror image in the plane, which is equally probable."""
    fields, has_kind = (
        np.concatenate([galaxy[name] for galaxy in galaxies]) for name in ("fields", "has_kind")
    )
    heights, sigma_R = (np.mean([galaxy[name] for galaxy in galaxies], 0) for name in ("heights", "sigma_R"))
    is_odd = np.isin(SUITE_FIELDS, ODD_FIELDS)
    even = _compute_principal_components(fields * ~is_odd[:, *[None] * 4], EVEN_PATTERN_COUNT)
    odd = _compute_principal_components(fields * is_odd[:, *[None] * 4], ODD_PATTERN_COUNT)
    amplitudes = np.stack([np.c_[even[0], sign * odd[0]] for sign in (1, -1)], axis=1)
    return SimulationSuite(
        kinds=np.array(list(KINDS)),
        has_kind=has_kind.repeat(2, axis=0),
        amplitudes=_quantize(amplitudes.reshape(2 * len(has_kind), -1), axis=1),
        patterns=_quantize(np.concatenate([even[1], odd[1]]), axis=2),
        heights=heights[:, len(NODE_OFFSETS_KPC) // 2].mean((0, 1)),
        sigma_R=sigma_R.mean(2),
    )


def _compute_principal_components(fields: Array, count: int) -> tuple[Array, Array]:
    """Return amplitudes (disc, pattern) and patterns (pattern, field, node).

    Fields and discs have equal weights. A node's is about the square root of a survey's star count there.
    """
    distance = np.sqrt(
        NODE_OFFSETS_KPC[:, None, None] ** 2 + (8 * NODE_AZIMUTHS_RAD[:, None]) ** 2 + NODE_HEIGHTS_KPC**2
    )
    weights = np.exp(-distance / 2 - NODE_HEIGHTS_KPC) * np.ones(fields.shape[1:])
    median_norm = np.median(np.linalg.norm((fields * weights).reshape(*fields.shape[:2], -1), axis=2), axis=0)
    weights = (weights / np.where(median_norm > 0, median_norm, 1)[:, *[None] * 4]).ravel().astype(np.float32)
    rows = fields.reshape(len(fields), -1) * weights
    normalised = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    eigenvalues, vectors = np.linalg.eigh((normalised @ normalised.T).astype(float))
    axes = (vectors / np.sqrt(np.abs(eigenvalues))).T[::-1][:count] @ normalised
    # Scale each pattern by its singular value, so that one quantization unit suits all amplitudes.
    singular_values = np.sqrt(eigenvalues[::-1][:count])
    return rows @ axes.T / singular_values, (axes * singular_values[:, None] / weights).reshape(
        len(axes), len(SUITE_FIELDS), -1
    )


def _quantize(values: Array, axis: int) -> QuantizedArray:
    unit = np.maximum(np.abs(values).max(axis, keepdims=True), 1e-30) / 127
    return QuantizedArray(np.round(values / unit).astype(np.int8), unit.astype(np.float32))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=SUITE_PATH)
    parser.add_argument(
        "--work", type=Path, default=Path("outputs/simulations"), help="the cache of each galaxy's discs"
    )
    parser.add_argument("--galaxies", type=int, default=GALAXY_COUNT)
    parser.add_argument("--discs", type=int, default=DISCS_PER_GALAXY, help="in each galaxy")
    parser.add_argument("--points", type=int, default=POINT_COUNT, help="a power of 2, from 512")
    options = parser.parse_args()
    jobs = (
        delayed(simulate_galaxy)(seed, options.discs, options.points, options.work)
        for seed in range(options.galaxies)
    )
    codec.save(options.out, pack_suite(Parallel(n_jobs=-1, verbose=10)(jobs)))
    print(f"{options.out}: {options.out.stat().st_size / 1e6:.2f} MB")
