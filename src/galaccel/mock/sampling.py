"""Draw the true stars of a mock: by rejection from a fitted proposal, or with emcee as in the paper.

Its coordinates are x = (probit of R, v_φ, probit of z, v_u, v_v), where v_u and v_v lie along the spheroidal
axes of the Stäckel approximation. f is even in the last three, so each Gaussian is centred and uncorrelated
in those, and its logarithm is linear in nine features.

Rejection sampling runs in cached batches, which any longer draw of the same stars reuses. Candidates arrive
as a Poisson process, and one is accepted if f/q exceeds u times the envelope, with u uniform. So if f/q ever
exceeds the envelope, the envelope is raised and the accepted stars are thinned as if it had always been that
high. And merging streams by arrival time mixes them in exactly the ratio of their unknown integrals.
"""

import logging
import math
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from scipy.special import ndtr

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.coordinates.volume import Volume
from galaccel.errors import UserError
from galaccel.mock.gravity import FOCAL_LENGTH, MockGravity
from galaccel.mock.settings import KICKED_RADII_KPC, MAX_HEIGHT_KPC, Galaxy, MockSettings
from galaccel.mock.truth import (
    LogDistributionFunction,
    apply_kick,
    build_equilibrium_distribution,
    compute_logsumexp,
    is_in_kicked_disc,
)
from galaccel.utils.files import build_once, compute_digest, write_atomically

GAUSSIAN_COUNT = 16
# Each round: (candidate count, expectation-maximisation steps, power of f/q in the objective).
FIT_ROUNDS = ((2000, 3, 0), (2000, 5, 0), (3000, 15, 1), (6000, 25, 3), (12000, 30, 6))
TAIL_EXPONENT = 0.5  # the tail component is fitted to f to this power
TAIL_WEIGHT = 0.15
WIDE_WEIGHT = 0.1  # of a wider copy of the tail component, as a fraction of the tail's weight
WIDE_VARIANCE_FACTOR = 3.0
SEARCH_POINT_COUNT = 200  # in the search for the maximum of f/q
SEARCH_STEP_COUNT = 25
ENVELOPE_MARGIN = 1.05

DRAW_VERSION = 2  # increment it whenever the same settings would give different stars
CANDIDATES_PER_BATCH = 16_384  # the Poisson mean
MAX_CANDIDATES_PER_STAR = 2000
ENERGY_TOLERANCE_KM2_S2 = 50.0  # covers the leapfrog's error
WALKER_COUNT_RANGE = (256, 4096)
STARS_PER_WALKER = 25  # within that range
BURN_IN_STEPS = 600
THINNING_STEPS = 80  # the autocorrelation time on the paper's mock

logger = logging.getLogger(__name__)


def _compute_features(x: Array) -> Array:
    return np.stack([np.ones_like(x[0]), x[0], x[1], x[0] * x[1], *(x**2)])


@dataclass(frozen=True)
class ProposalMixture:
    """A mixture of K Gaussians in x."""

    weight: Array  # (K,)
    mean: Array  # (2, K)
    variance: Array  # (5, K)
    correlation: Array  # (K,), of the first two coordinates

    @staticmethod
    def from_moments(moments: Array) -> ProposalMixture:
        """Build the mixture from each Gaussian's weighted sums of the features, of shape (9, K)."""
        average = moments / moments[0]
        mean, variance = average[1:3], average[4:].copy()
        variance[:2] -= mean**2
        correlation = (average[3] - mean[0] * mean[1]) / np.sqrt(variance[0] * variance[1])
        return ProposalMixture(moments[0] / moments[0].sum(), mean, variance, correlation)

    def compute_moments(self) -> Array:
        """Compute each Gaussian's mean of the features, of shape (9, K)."""
        squares = self.variance.copy()
        squares[:2] += self.mean**2
        cross = self.correlation * np.sqrt(self.variance[0] * self.variance[1]) + self.mean[0] * self.mean[1]
        return np.vstack([np.ones_like(cross), self.mean, cross, squares])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw x, of shape (5, `count`)."""
        indices = rng.choice(len(self.weight), count, p=self.weight)
        x = rng.standard_normal((5, count))
        correlation = self.correlation[indices]
        x[1] = correlation * x[0] + np.sqrt(1 - correlation**2) * x[1]
        x *= np.sqrt(self.variance)[:, indices]
        x[:2] += self.mean[:, indices]
        return x

    def compute_log_terms(self, features: Array) -> Array:
        """Compute ln of each Gaussian's weighted density, of shape (K, N), from features of shape (9, N)."""
        uncorrelated = 1 - self.correlation**2
        precision = 1 / self.variance
        precision[:2] /= uncorrelated
        cross = self.correlation / (uncorrelated * np.sqrt(self.variance[0] * self.variance[1]))
        linear = precision[:2] * self.mean - cross * self.mean[::-1]
        determinant = uncorrelated * np.prod(2 * np.pi * self.variance, axis=0)
        constant = np.log(self.weight) - (np.log(determinant) + (linear * self.mean).sum(axis=0)) / 2
        return np.vstack([constant, linear, cross, -precision / 2]).T @ features

    def compute_log_density(self, x: Array) -> Array:
        """Compute ln q at x, of shape (5, N)."""
        chunks = np.array_split(x, 1 + x.shape[1] // 1024, axis=1)  # small enough for the CPU cache
        log_terms = (self.compute_log_terms(_compute_features(chunk)) for chunk in chunks)
        return np.concatenate([compute_logsumexp(terms) for terms in log_terms])


@dataclass(frozen=True)
class SamplingTarget:
    """The distribution function f within R_min < R < R_max, |z| < z_max and |φ| < phi_max of `box`.

    `prefilter` rejects stars, and `keep_probability` thins them at random, both before f is evaluated.
    """

    log_f: LogDistributionFunction
    box: Volume
    galaxy: Galaxy
    prefilter: Callable[[Stars], Array] | None = None
    keep_probability: Callable[[Stars], Array] | None = None

    def compute_log_weights(
        self, x: Array, q: ProposalMixture, rng: np.random.Generator
    ) -> tuple[Stars, Array]:
        """Return the stars at x, of shape (5, N), and their ln f/q, which is −inf for those rejected."""
        box = self.box
        focal_length = FOCAL_LENGTH * self.galaxy.R0
        R = box.R_min + (box.R_max - box.R_min) * ndtr(x[0])
        z = box.z_max * (2 * ndtr(x[2]) - 1)
        phi = rng.uniform(-box.phi_max, box.phi_max, len(R))
        # The u axis bisects the directions from the two foci.
        tilt = (np.arctan2(z - focal_length, R) + np.arctan2(z + focal_length, R)) / 2
        cos, sin = np.cos(tilt), np.sin(tilt)
        stars = Stars(R, phi, z, cos * x[3] - sin * x[4], x[1], sin * x[3] + cos * x[4])
        extent = (box.R_max - box.R_min) * 2 * box.z_max * 2 * box.phi_max
        log_jacobian = np.log(R * extent / (2 * np.pi)) - (x[0] ** 2 + x[2] ** 2) / 2  # ln of d³x d³v / d⁵x

        rows = np.flatnonzero(self.prefilter(stars)) if self.prefilter else np.arange(len(stars))
        if self.keep_probability:
            rows = rows[rng.random(len(rows)) < self.keep_probability(stars)[rows]]
        log_weight = np.full(len(stars), -np.inf)
        log_q = q.compute_log_density(x[:, rows])
        log_weight[rows] = self.log_f(stars.take(rows)) + log_jacobian[rows] - log_q
        return stars, log_weight


@dataclass(frozen=True)
class RejectionProposal:
    """A mixture, and a bound on ln f/q: the maximum of a search, plus a margin."""

    mixture: ProposalMixture
    log_envelope: float


def fit_proposal(target: SamplingTarget) -> RejectionProposal:
    """Fit a core component to f, and a tail component to a root of f, which covers the rarest orbits."""
    rng = np.random.default_rng(0)  # every draw uses the same proposal
    target = replace(target, prefilter=None, keep_probability=None)  # Gaussians fit sharp edges badly
    core = tail = _initialize_mixture(target, rng)
    for count, step_count, power in FIT_ROUNDS:
        sampler = _blend_mixtures(core, tail, 0.5)
        x = sampler.sample(count, rng)
        log_weight = target.compute_log_weights(x, sampler, rng)[1]
        x, log_weight = x[:, np.isfinite(log_weight)], log_weight[np.isfinite(log_weight)]
        log_sampler = sampler.compute_log_density(x)
        log_target = log_weight + log_sampler
        core = _refit_mixture(core, x, log_sampler, log_target, step_count, power)
        tail = _refit_mixture(tail, x, log_sampler, TAIL_EXPONENT * log_target, step_count // 2, 0)
    mixture = _blend_mixtures(core, tail, TAIL_WEIGHT)

    # Maximise f/q by stochastic hill climbing from the points where it is largest.
    log_weight = log_target - mixture.compute_log_density(x)
    indices = np.argsort(log_weight)[-SEARCH_POINT_COUNT:]
    x, log_weight = x[:, indices], log_weight[indices]
    step_size = 0.2 * np.sqrt(mixture.variance @ mixture.weight)[:, None]
    for _ in range(SEARCH_STEP_COUNT):
        candidates = x + step_size * rng.standard_normal(x.shape) * rng.random(x.shape[1])
        candidate_log_weight = target.compute_log_weights(candidates, mixture, rng)[1]
        x = np.where(candidate_log_weight > log_weight, candidates, x)
        log_weight = np.maximum(candidate_log_weight, log_weight)
    return RejectionProposal(mixture, float(log_weight.max()) + np.log(ENVELOPE_MARGIN))


def _blend_mixtures(core: ProposalMixture, tail: ProposalMixture, tail_weight: float) -> ProposalMixture:
    """Combine `core`, `tail` and a wider copy of `tail`, which keeps f/q bounded far from the mean."""
    tail_weights = [tail_weight * fraction * tail.weight for fraction in (1 - WIDE_WEIGHT, WIDE_WEIGHT)]
    return ProposalMixture(
        np.hstack([(1 - tail_weight) * core.weight, *tail_weights]),
        np.hstack([core.mean, tail.mean, tail.mean]),
        np.hstack([core.variance, tail.variance, WIDE_VARIANCE_FACTOR * tail.variance]),
        np.hstack([core.correlation, tail.correlation, tail.correlation]),
    )


def _initialize_mixture(target: SamplingTarget, rng: np.random.Generator) -> ProposalMixture:
    """Spread the Gaussians over a range of velocity dispersions, each with its asymmetric drift."""
    galaxy, v_c = target.galaxy, target.galaxy.v_c
    sigma = np.geomspace(0.08, 0.5, GAUSSIAN_COUNT)  # in units of v_c
    rotation = galaxy.pattern_speed * galaxy.R0 if galaxy.is_isothermal else v_c * (1 - 3 * sigma**2)
    thickness = np.minimum(sigma**2 * 2 * galaxy.R0 / target.box.z_max, 1.0)
    mean = np.stack([rng.normal(0, 0.3, sigma.size), rotation + v_c * sigma * rng.normal(0, 0.5, sigma.size)])
    std = np.stack([np.ones_like(sigma), sigma * v_c, thickness, 1.3 * sigma * v_c, 0.8 * sigma * v_c])
    return ProposalMixture(np.full_like(sigma, 1 / GAUSSIAN_COUNT), mean, std**2, np.zeros_like(sigma))


def _refit_mixture(
    mixture: ProposalMixture, x: Array, log_sampler: Array, log_target: Array, step_count: int, power: float
) -> ProposalMixture:
    """Reduce ∫ f (f/q)^power, which approaches the maximum of f/q as `power` grows.

    x has shape (5, N), and was drawn from the density exp(`log_sampler`). `log_target` is ln f there.
    """
    features = _compute_features(x)
    for _ in range(step_count):
        terms = mixture.compute_log_terms(features)
        log_q = compute_logsumexp(terms)
        log_ratio = log_target - log_q
        max_log_ratio = np.quantile(log_ratio, 0.9) + 0.5
        log_weight = log_target - log_sampler + power * np.minimum(log_ratio, max_log_ratio)
        weight = np.exp(log_weight - log_weight.max())
        weight = np.minimum(weight, weight.mean() * np.sqrt(len(weight)))  # truncated as in Ionides 2008
        moments = features @ (np.exp(np.maximum(terms - log_q, -50)) * (weight / weight.sum())).T
        # Damping prevents oscillation, and the floor of 1e-4 keeps every Gaussian's weight positive.
        step = 1 / (1 + power / 2) * 0.9
        previous_moments = mixture.compute_moments() * ((1 - step) * mixture.weight + 1e-4)
        mixture = ProposalMixture.from_moments(step * moments + previous_moments)
    return mixture


@dataclass(frozen=True)
class SampleBatch:
    """The accepted candidates of one batch. The field names are the keys of its cache file."""

    coordinates: Array  # (6, N), in the order of the fields of Stars
    arrival: Array  # (N,), in batches since the start
    score: Array  # (N,): ln(f/q) − ln u
    log_envelope: float  # the proposal's, or the batch's maximum of ln f/q if that is larger


@dataclass
class SampleStream:
    """The stars of one target, at `weight` times its density.

    `build_target` is called only if a batch is not cached in `directory`. The directory's name seeds the
    draw, so different streams are independent. `evolve` maps the accepted stars to the final ones.
    """

    build_target: Callable[[], SamplingTarget]
    directory: Path
    weight: float = 1.0
    evolve: Callable[[Stars, np.random.Generator], tuple[Stars, Array]] | None = None

    def __post_init__(self) -> None:
        self.batches: list[SampleBatch] = []
        self.log_envelope = -math.inf

    @cached_property
    def target(self) -> SamplingTarget:
        return self.build_target()

    @cached_property
    def proposal(self) -> RejectionProposal:
        logger.info("Drawing mock stars into %s", self.directory)
        return fit_proposal(self.target)

    @property
    def log_rate(self) -> float:
        """ln of the number of batches per unit of time."""
        return math.log(self.weight) + self.log_envelope

    def append_batch(self) -> None:
        """Read the next batch from the cache, or draw and store it."""
        path = self.directory / f"{len(self.batches):06d}.npz"
        batch = _read_batch(path)
        if batch is None:
            self.directory.mkdir(parents=True, exist_ok=True)
            with FileLock(self.directory / ".lock"):
                batch = _read_batch(path) or self._draw_batch(path)
        self.batches.append(batch)
        self.log_envelope = max(self.log_envelope, float(batch.log_envelope))

    def get_accepted_mask(self, batch: SampleBatch, log_horizon: float) -> Array:
        """Return the mask of stars that pass the current envelope and arrive by time exp(`log_horizon`)."""
        return (batch.score > self.log_envelope) & (np.log(batch.arrival) - self.log_rate <= log_horizon)

    def _draw_batch(self, path: Path) -> SampleBatch:
        rng = np.random.default_rng([len(self.batches), *self.directory.name.encode()])
        candidates = self.proposal.mixture.sample(rng.poisson(CANDIDATES_PER_BATCH), rng)
        stars, log_weight = self.target.compute_log_weights(candidates, self.proposal.mixture, rng)
        log_envelope = max(self.proposal.log_envelope, float(log_weight.max()))
        score = log_weight + rng.standard_exponential(len(stars))
        stars, score = stars.take(score > log_envelope), score[score > log_envelope]
        if self.evolve:
            stars, mask = self.evolve(stars, rng)
            stars, score = stars.take(mask), score[mask]
        arrival = len(self.batches) + 1 - rng.random(len(stars))
        batch = SampleBatch(np.array(list(vars(stars).values())), arrival, score, log_envelope)
        with write_atomically(path) as temporary_path:
            np.savez(temporary_path, **vars(batch))
        return batch


def _read_batch(path: Path) -> SampleBatch | None:
    """Return None if the file is missing or corrupt."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as data:
            return SampleBatch(**data)
    except OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile:
        return None


def merge_streams(streams: list[SampleStream], count: int) -> tuple[Stars, Array]:
    """Return the first `count` stars to arrive, and the index in `streams` of each star's stream."""
    for stream in streams:
        if not stream.batches:
            stream.append_batch()
    while True:
        # Up to the horizon, every star of every stream has been drawn.
        log_horizon = min(math.log(len(stream.batches)) - stream.log_rate for stream in streams)
        batches = [(index, batch) for index, stream in enumerate(streams) for batch in stream.batches]
        masks = [streams[index].get_accepted_mask(batch, log_horizon) for index, batch in batches]
        accepted_count = sum(int(mask.sum()) for mask in masks)
        if accepted_count >= count:
            break
        if len(batches) * CANDIDATES_PER_BATCH > MAX_CANDIDATES_PER_STAR * (accepted_count + 100):
            raise UserError(
                "The mock's density is too uneven to sample. Narrow data.R_min and data.R_max, "
                "or choose hotter data.populations or another data.pattern_speed."
            )
        # Draw 90% of the estimated total at once: a recount after every batch would take quadratic time.
        log_horizon += math.log(min(max(0.9 * count / max(accepted_count, 1), 1.0), 4.0))
        for stream in streams:
            last_index = math.floor(math.exp(log_horizon + stream.log_rate) + 1e-6)
            for _ in range(len(stream.batches), last_index + 1):
                stream.append_batch()
    accepted = list(zip(batches, masks, strict=True))
    log_time = np.concatenate([np.log(b.arrival[mask]) - streams[i].log_rate for (i, b), mask in accepted])
    coordinates = np.hstack([batch.coordinates[:, mask] for (_, batch), mask in accepted])
    stream_indices = np.repeat([index for index, _ in batches], [mask.sum() for mask in masks])
    rows = np.argsort(log_time, kind="stable")[:count]
    return Stars(*coordinates.take(rows, axis=1)), stream_indices[rows]


def run_chain(region: SamplingRegion, count: int) -> Array:
    """Sample with emcee's stretch move (Foreman-Mackey et al. 2013), independently of the proposal.

    The result has shape (6, `count`), and is shuffled so that neighbouring stars are uncorrelated.
    """
    import emcee  # slow to import

    def compute_log_prob(walkers: Array) -> Array:
        stars = Stars(*walkers.T)
        allowed = region.contains(stars) & (np.abs(stars.z) < box.z_max)
        log_prob = np.full(len(stars), -np.inf)
        log_prob[allowed] = target.log_f(stars.take(allowed)) + np.log(stars.R[allowed])
        return log_prob

    target = region.build_equilibrium_target()
    box = target.box
    rng = np.random.default_rng(region.settings.seed)
    walker_count = int(np.clip(count // STARS_PER_WALKER, *WALKER_COUNT_RANGE))
    height = min(0.5, box.z_max)
    lower, upper = [box.R_min, -box.phi_max, -height], [box.R_max, box.phi_max, height]
    position = rng.uniform(lower, upper, (20 * walker_count, 3))
    velocity = rng.normal([0, 0.9 * target.galaxy.v_c, 0], 0.15 * target.galaxy.v_c, position.shape)
    initial = np.hstack([position, velocity])
    initial = initial[np.isfinite(compute_log_prob(initial))][:walker_count]
    sampler = emcee.EnsembleSampler(*initial.shape, compute_log_prob, vectorize=True)
    sampler.random_state = np.random.RandomState(region.settings.seed).get_state()
    state = sampler.run_mcmc(initial, BURN_IN_STEPS, store=False)
    sampler.run_mcmc(state, math.ceil(count / len(initial)), thin_by=THINNING_STEPS)
    return np.ascontiguousarray(rng.permutation(sampler.get_chain(flat=True))[:count].T)


def can_reach_radii(gravity: MockGravity, stars: Stars, R_min: float, R_max: float) -> Array:
    """Test whether E ≥ Φ(R, 0) + L_z² / 2R² for some R from `R_min` to `R_max`, in kpc."""
    energy = (stars.v_R**2 + stars.v_phi**2 + stars.v_z**2) / 2 + gravity.compute_potential(stars.R, stars.z)
    L_z = np.abs(stars.R * stars.v_phi)
    radii = np.linspace(R_min, R_max, 200)
    # The effective potential has its minimum at the guiding radius, clipped to the range.
    R_g = np.interp(L_z, np.sqrt(-gravity.compute_a_R(radii, np.zeros_like(radii)) * radii**3), radii)
    min_energy = gravity.compute_potential(R_g, np.zeros_like(R_g)) + L_z**2 / (2 * R_g**2)
    return energy >= min_energy - ENERGY_TOLERANCE_KM2_S2


@dataclass(frozen=True)
class SamplingRegion:
    """The stars in `volume` and outside `hole`, cached below `cache`.

    `keep_probability` thins the stars at random, and `thinning_key` identifies it in the cache key.
    """

    settings: MockSettings
    cache: Path
    volume: Volume
    hole: Volume | None = None
    keep_probability: Callable[[Stars], Array] | None = None
    thinning_key: list[Any] | None = None

    @property
    def gravity(self) -> MockGravity:
        return MockGravity(self.settings.galaxy)

    def build_streams(self) -> list[SampleStream]:
        """Build one stream of unkicked stars and one of kicked stars, omitting any of zero weight."""
        kick = self.settings.kick
        unkicked = SampleStream(self.build_equilibrium_target, self.get_cache_directory(), 1 - kick.fraction)
        directory = self.get_cache_directory(kick=[kick.v_z, kick.time])
        kicked = SampleStream(self._build_kick_target, directory, kick.fraction, self._integrate_kicked_stars)
        return [stream for stream in (unkicked, kicked) if stream.weight > 0]

    def get_cache_directory(self, **options: Any) -> Path:
        """Return the directory for these stars, named by a hash that also seeds their draw.

        The hash covers the field names of Galaxy, its parts and Volume: renaming one changes the stars.
        """
        options |= {"thinning": self.thinning_key} if self.thinning_key else {}
        geometry = [asdict(self.volume), self.hole and asdict(self.hole)]
        key = [DRAW_VERSION, asdict(self.settings.galaxy), geometry, self.settings.seed, options]
        return self.cache / f"mock-{compute_digest(key)}"

    def build_equilibrium_target(self) -> SamplingTarget:
        """Build the target of the unkicked stars."""
        log_f = build_equilibrium_distribution(self.gravity)
        return SamplingTarget(log_f, self.volume, self.settings.galaxy, self.contains, self.keep_probability)

    def contains(self, stars: Stars) -> Array:
        """Return the mask of the stars in the region."""
        position = (stars.R, stars.phi, stars.z, self.settings.frame)
        inside = self.volume.contains(*position)
        return inside if self.hole is None else inside & ~self.hole.contains(*position)

    def _build_kick_target(self) -> SamplingTarget:
        """Build the target of the stars that can reach the volume, just before the kick."""
        target = replace(self.build_equilibrium_target(), prefilter=is_in_kicked_disc, keep_probability=None)
        if self.settings.kick.time == 0:
            return target
        disc = Volume(*KICKED_RADII_KPC, -MAX_HEIGHT_KPC, MAX_HEIGHT_KPC, phi_max=self.volume.phi_max)
        return replace(target, box=disc, prefilter=self._can_reach_volume)

    def _can_reach_volume(self, stars: Stars) -> Array:
        kicked = apply_kick(stars, self.settings.kick.v_z)
        return can_reach_radii(self.gravity, kicked, self.volume.R_min, self.volume.R_max)

    def _integrate_kicked_stars(self, stars: Stars, rng: np.random.Generator) -> tuple[Stars, Array]:
        """Return the stars at the present time, and the mask of those to keep."""
        kick = self.settings.kick
        stars = self.gravity.integrate_orbits(apply_kick(stars, kick.v_z), kick.time)
        # The kicked disc is axisymmetric, so as many stars enter the wedge as leave it.
        stars = replace(stars, phi=rng.uniform(-self.volume.phi_max, self.volume.phi_max, len(stars)))
        mask = rng.random(len(stars)) < self.keep_probability(stars) if self.keep_probability else True
        return stars, self.contains(stars) & mask


class ParentPopulation:
    """The true stars in the padded volume, before observation.

    Mocks that differ only in size or observation share the stars inside the unpadded volume, and all kicks
    share the unkicked stars.
    """

    def __init__(self, settings: MockSettings, cache: Path) -> None:
        self.settings = settings
        self.region = SamplingRegion(settings, cache, settings.padded_volume)
        self.streams = replace(self.region, volume=settings.volume).build_streams()
        if settings.padded_volume != settings.volume:
            self.streams += replace(self.region, hole=settings.volume).build_streams()

    def draw_stars(self, count: int) -> Stars:
        """Draw `count` stars, or read them from the cache."""
        if self.settings.sampler == "exact":
            return merge_streams(self.streams, count)[0]

        def write_chain(directory: Path) -> None:
            np.save(directory / "chain.npy", run_chain(self.region, count), allow_pickle=False)

        directory = build_once(self.region.get_cache_directory(emcee=count), write_chain)
        return Stars(*np.load(directory / "chain.npy", allow_pickle=False))
