"""The classical estimators, which fit a parametric model to binned stars by MCMC and give a_z at R0."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.utils.masked import Masked
from scipy.optimize import minimize
from scipy.special import chdtrc

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.coordinates.units import ACCELERATION
from galaccel.errors import AnalysisWarning, UserError
from galaccel.estimators.field import AccelerationField, EstimatorInput
from galaccel.io.settings import SelectionMode
from galaccel.selection.exposure import CompletenessProfile, SurveyExposure
from galaccel.selection.sample import Sample
from galaccel.utils.binning import compute_bin_centres, find_cells, sum_blocks, sum_by_cell
from galaccel.utils.statistics import Interval

# The grid of folded cells.
LAYER_COUNT = 200  # about 10 pc each in a deep survey, so that a model is nearly linear across one
SUBDIVISION_COUNT = 4  # quadrature points along each side of a cell
MIN_VELOCITY_COUNT = 500  # fewer leave the nine parameters unconstrained

# MCMC. Steps and scatters are fractions of the prior's width.
WALKER_COUNT = 40
STEPS_PER_DRAW = 5
INITIAL_STEP_COUNT = 2000
MAX_STEP_COUNT = 40_000
BURN_IN_FRACTION = 0.2
MIN_AUTOCORRELATION_TIMES = 50  # in a shorter chain, emcee's estimate of that time is unreliable
START_SCATTER = 1e-4  # of the walkers about the optimum
DIFFERENCE_STEP = 1e-6
SUMMARY_DRAW_COUNT = 4000
PERCENTILES = (50, 16, 84)

# The thresholds of the warnings.
MIN_P_VALUE = 1e-4
MAX_Z_EXTRAPOLATION_KPC = 0.02
MAX_R_OFFSET_KPC = 0.05  # over which a_z changes by about 2%

type LogLikelihood = Callable[[Array], Array]  # from (draw, parameter) to (draw,)


class TooFewStarsError(Exception):
    """The sample cannot constrain the model. The message is a clause that says what is missing."""


@dataclass(frozen=True)
class UniformPrior:
    """The limits of one sampled parameter, and the optimiser's starting value."""

    lower: float
    guess: float
    upper: float


class BaselineModel(Protocol):
    """A parametric model of one sample. `theta` is (draw, parameter), in the order of `priors`."""

    label: ClassVar[str]
    units: ClassVar[dict[str, str]]  # of the physical parameters, by name
    priors: list[UniformPrior]
    max_height: float  # kpc: the maximum |z| of the fitted stars
    R_offset: float  # kpc from R0 to the nearest radius that the fit describes without extrapolating

    def __init__(self, sample: Sample, completeness: CompletenessProfile | None) -> None: ...

    def log_likelihood(self, theta: Array) -> Array:
        """Compute ln L of each draw, up to a constant."""

    def compute_chi_square(self, theta: Array) -> tuple[float, int]:
        """Compute χ² of a single draw, and the number of independent data in it."""

    def compute_parameters(self, theta: Array) -> Array:
        """Convert each draw to the physical parameters, in the order of `units`."""

    def a_z(self, theta: Array, z: Array) -> Array:
        """Compute the acceleration at R0 in km²/s²/kpc, as (draw, height)."""


@dataclass(frozen=True)
class BaselineResult(AccelerationField):
    """A field at R0 whose members are posterior draws. Its a_R is NaN.

    If the model could not be fitted, `parameters` is empty, a_z is NaN too, and a warning gives the reason.
    """

    name: str
    label: str
    a_z: Array  # the posterior median
    a_z_lo: Array  # the 16th and 84th percentiles
    a_z_hi: Array
    parameters: dict[str, tuple[Interval, str]]  # each with its unit
    converged: bool
    warnings: tuple[AnalysisWarning, ...]


@dataclass(frozen=True)
class BaselineEstimator:
    """Fits `model_class` to one tracer's stars. `name` is its value in the key `baselines`."""

    name: str
    model_class: type[BaselineModel]
    seed: int = 0

    def estimate_field(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> BaselineResult:
        """Fit the tracer's stars. The result is at R0 and the heights `z`, whatever `R` and `phi` are."""
        tracer = data.load_tracer()
        return self.fit(tracer.sample, z, tracer.density.build_fitted_survey(tracer.sample).profile)

    def fit(
        self, sample: Sample, z: Array, completeness: CompletenessProfile | None = None
    ) -> BaselineResult:
        """Fit `sample`, and evaluate a_z at `z` (kpc). A completeness column overrides `completeness`."""
        R0, label = sample.frame.R0, self.model_class.label
        if not np.all(np.abs(z) < R0):
            raise UserError(f"A baseline needs heights in kpc with |z| < R0, not {np.abs(z).max():g}.")
        try:
            model = self.model_class(sample, completeness if sample.completeness is None else None)
        except TooFewStarsError as error:
            a_z, parameters, converged = np.full((1, len(z)), np.nan), {}, False
            warnings = [AnalysisWarning("baseline_not_fitted", f"The {label} was left out: {error}.")]
        else:
            posterior = sample_posterior(model.log_likelihood, model.priors, self.seed)
            draws = np.random.default_rng(self.seed).choice(posterior.draws, SUMMARY_DRAW_COUNT)
            a_z, converged = model.a_z(draws, z), posterior.converged
            quantiles = np.percentile(model.compute_parameters(draws), PERCENTILES, axis=0).T.tolist()
            rows = zip(model.units.items(), quantiles, strict=True)
            parameters = {name: (Interval(*values), unit) for (name, unit), values in rows}
            warnings = [*_check_fit(model, posterior, z), *_check_selection(label, sample, completeness)]
        members = np.stack([np.nan * a_z, a_z], axis=-1)
        field = np.full(len(z), R0), z, np.zeros(len(z)), np.median(members, axis=0), members, members
        median, lo, hi = np.percentile(a_z, PERCENTILES, axis=0)
        return BaselineResult(
            *field, self.name, label, median, lo, hi, parameters, converged, tuple(warnings)
        )


def tabulate_baselines(results: Sequence[BaselineResult]) -> QTable:
    """Tabulate `z`, and each `a_z_NAME`, `a_z_NAME_lo` and `a_z_NAME_hi`, masked if it has no fit."""
    table = QTable({"z": results[0].z * u.kpc})
    for result in results:
        if not np.array_equal(result.z, results[0].z):
            raise ValueError("Baselines in one table must be evaluated at the same heights.")
        for suffix, values in (("", result.a_z), ("_lo", result.a_z_lo), ("_hi", result.a_z_hi)):
            column = values * ACCELERATION
            table[f"a_z_{result.name}{suffix}"] = column if result.parameters else Masked(column, mask=True)
    return table


def _check_fit(model: BaselineModel, posterior: Posterior, z: Array) -> Iterator[AnalysisWarning]:
    label = model.label
    if not posterior.converged:
        yield AnalysisWarning(
            "baseline_not_converged",
            f"The chain of the {label} spans {posterior.autocorrelation_times:.0f} autocorrelation times, "
            f"fewer than {MIN_AUTOCORRELATION_TIMES}, so its intervals are approximate.",
        )
    chi_square, data_count = model.compute_chi_square(posterior.best)
    dof = max(data_count - len(model.priors), 1)
    if chdtrc(dof, chi_square) < MIN_P_VALUE:
        yield AnalysisWarning(
            "baseline_misfit",
            f"The model of the {label} does not describe these stars (χ² = {chi_square:.0f} for {dof} "
            "degrees of freedom). Its intervals include only sampling noise, so they are too narrow.",
        )
    if np.any(np.abs(z) > model.max_height + MAX_Z_EXTRAPOLATION_KPC):
        summary = f"The {label} is extrapolated beyond |z| = {model.max_height:.2f} kpc, where its stars end."
        yield AnalysisWarning("baseline_extrapolated", summary)
    if abs(model.R_offset) > MAX_R_OFFSET_KPC:
        summary = f"The stars of the {label} are off centre: they describe R0 {model.R_offset:+.2f} kpc."
        yield AnalysisWarning("baseline_extrapolated", summary)


def _check_selection(
    label: str, sample: Sample, completeness: CompletenessProfile | None
) -> Iterator[AnalysisWarning]:
    has_completeness = sample.completeness is not None or completeness is not None
    if sample.selection is not SelectionMode.COMPLETE and not has_completeness:
        yield AnalysisWarning(
            "baseline_selection",
            f"The {label} needs star counts, and assumes that they are complete, since the selection is "
            "unknown. Use data.selection=infer or column if they are not.",
        )
    if sample.velocity_masks:
        summary = f"The {label} fits stars of every velocity, including those in data.exclude_velocities."
        yield AnalysisWarning("baseline_selection", summary)


@dataclass(frozen=True)
class FoldedCells:
    """Stars near R0 on a grid of layers in |z| by rings in R. Below the plane, z and v_z are negated."""

    stars: Stars
    weight: Array  # (star,): the inverse of the completeness
    layer: Array  # (star,)
    ring: Array  # (star,)
    z: Array  # centres of the layers, kpc
    R: Array  # centres of the rings, kpc
    exposure: Array  # (layer, ring): ∫ S R dR dφ dz in kpc³, over both sides of the plane

    def count_stars(self, bins: Array, bin_count: int) -> tuple[Array, Array]:
        """Return each bin's effective count (Σw)² / Σw² and its efficiency Σw / Σw², for `bins` (star,).

        The effective count is nearly Poisson, with mean efficiency × ∫ ν d(exposure).
        """
        total, squares = sum_by_cell(bins, [self.weight, self.weight**2], bin_count)
        efficiency = np.divide(total, squares, out=np.ones(bin_count), where=squares > 0)
        return total * efficiency, efficiency


def is_near_solar_radius(sample: Sample, half_width: float, z_max: float) -> Array:
    """Return whether each star is in the survey's volume, with |R − R0| < half_width and |z| < z_max."""
    stars = sample.stars
    return sample.inside & (np.abs(stars.R - sample.frame.R0) < half_width) & (np.abs(stars.z) < z_max)


def fold_into_cells(
    sample: Sample, completeness: CompletenessProfile | None, half_width: float, z_max: float, ring_count: int
) -> FoldedCells:
    """Bin the stars with |R − R0| < half_width and |z| < z_max (kpc), on a grid that just spans them."""
    rows = is_near_solar_radius(sample, half_width, z_max)
    stars = sample.stars.take(rows)
    weight = sample.compute_weights(stars, rows)
    if sample.completeness is not None and sample.completeness_map is None:
        weight = 1 / sample.completeness[rows]
    if (velocity_count := int(stars.has_velocity.sum())) < MIN_VELOCITY_COUNT:
        raise TooFewStarsError(
            f"it needs {MIN_VELOCITY_COUNT} stars with a radial velocity within {half_width:g} kpc of R0 "
            f"and {z_max:g} kpc of the plane, and there are {velocity_count}"
        )
    stars = replace(stars, z=np.abs(stars.z), v_z=np.where(stars.z < 0, -stars.v_z, stars.v_z))
    R_subedges = np.linspace(float(stars.R.min()), float(stars.R.max()), SUBDIVISION_COUNT * ring_count + 1)
    z_subedges = np.linspace(0, float(stars.z.max()), SUBDIVISION_COUNT * LAYER_COUNT + 1)
    R, z = np.meshgrid(compute_bin_centres(R_subedges), compute_bin_centres(z_subedges))
    survey = SurveyExposure(
        sample.frame, sample.volume, sample.has_azimuth, sample.completeness_map, completeness
    )
    distance = sample.frame.compute_distance(sample.stars.R, sample.stars.phi, sample.stars.z)
    max_distance = np.max(distance, where=sample.inside, initial=0)
    azimuth = sum(survey.integrate_over_azimuth(R, height, max_distance) for height in (z, -z))
    area = (R_subedges[1] - R_subedges[0]) * z_subedges[1]
    exposure = sum_blocks(R * azimuth * area, (SUBDIVISION_COUNT, SUBDIVISION_COUNT))
    if not exposure.any():
        raise TooFewStarsError("the stars near R0 fill no volume")
    z_edges, R_edges = z_subedges[::SUBDIVISION_COUNT], R_subedges[::SUBDIVISION_COUNT]
    layer, ring = find_cells([stars.z], [z_edges]), find_cells([stars.R], [R_edges])
    z_centres, R_centres = compute_bin_centres(z_edges), compute_bin_centres(R_edges)
    return FoldedCells(stars, weight, layer, ring, z_centres, R_centres, exposure)


def group_layers(layer: Array, stars_per_bin: int) -> Array:
    """Return each layer's bin, such that every bin has at least `stars_per_bin` of the stars in `layer`."""
    bins = np.zeros(LAYER_COUNT, dtype=int)
    full_bin_count = star_count = 0
    for index, count in enumerate(np.bincount(layer, minlength=LAYER_COUNT).tolist()):
        bins[index] = full_bin_count
        star_count += count
        if star_count >= stars_per_bin:
            full_bin_count += 1
            star_count = 0
    return np.minimum(bins, max(full_bin_count - 1, 0))  # the remainder joins the last full bin


def sum_by_bin(values: Array, bins: Array) -> Array:
    """Sum the last axis, which runs over layers, within the bins of `group_layers`."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(bins, prepend=-1)), axis=-1)


@dataclass(frozen=True)
class Posterior:
    """An MCMC chain after its burn-in."""

    draws: Array  # (draw, parameter)
    best: Array  # (1, parameter): the draw of maximum likelihood
    autocorrelation_times: float  # the chain's length, in autocorrelation times of the slowest parameter

    @property
    def converged(self) -> bool:
        return self.autocorrelation_times >= MIN_AUTOCORRELATION_TIMES


def sample_posterior(log_likelihood: LogLikelihood, priors: Sequence[UniformPrior], seed: int) -> Posterior:
    """Run emcee from the optimum until the chain converges. The walkers see the priors as a unit cube."""
    import emcee  # slow, as it imports scipy.stats

    lower, guess, upper = np.array([(prior.lower, prior.guess, prior.upper) for prior in priors]).T
    width = upper - lower

    def log_posterior(cube: Array) -> Array:
        allowed = np.all((cube > 0) & (cube < 1), axis=1)
        values = np.full(len(cube), -np.inf)
        if allowed.any():
            values[allowed] = log_likelihood(lower + width * cube[allowed])
        return values

    rng = np.random.RandomState(seed)  # emcee keeps the legacy generator's state
    start = _find_optimum(log_posterior, (guess - lower) / width)
    walkers = start + START_SCATTER * rng.uniform(-1, 1, (WALKER_COUNT, len(start)))
    state = emcee.State(walkers, random_state=rng.get_state())
    # Differential evolution mixes several times faster than the stretch move in nine dimensions.
    # Its shorter steps follow the curved ridges in the posterior of a small sample.
    moves = [emcee.moves.DEMove(), emcee.moves.DEMove(gamma0=0.25)]
    sampler = emcee.EnsembleSampler(WALKER_COUNT, len(start), log_posterior, moves=moves, vectorize=True)

    step_count = INITIAL_STEP_COUNT
    while True:
        draw_count = step_count // STEPS_PER_DRAW - sampler.iteration
        state = sampler.run_mcmc(state, draw_count, thin_by=STEPS_PER_DRAW)
        burn_in = int(BURN_IN_FRACTION * sampler.iteration)
        chain = sampler.get_chain(discard=burn_in)
        length = len(chain) / float(emcee.autocorr.integrated_time(chain, tol=0).max())
        draws = lower + width * chain.reshape(-1, len(start))
        posterior = Posterior(draws, draws[[sampler.get_log_prob(discard=burn_in).argmax()]], length)
        if posterior.converged or step_count >= MAX_STEP_COUNT:
            return posterior
        step_count = min(step_count * 3 // 2, MAX_STEP_COUNT)


def _find_optimum(log_posterior: LogLikelihood, guess: Array) -> Array:
    """Find the maximum in the unit cube, far enough from its faces for every walker to start inside."""
    size = len(guess)
    offsets = DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    initial_value = log_posterior(guess[None])[0]

    def compute_loss(point: Array) -> tuple[float, Array]:
        loss = initial_value - log_posterior(point + offsets)
        return loss[0], (loss[1 : size + 1] - loss[size + 1 :]) / (2 * DIFFERENCE_STEP)

    bounds = [(2 * START_SCATTER, 1 - 2 * START_SCATTER)] * size
    options = {"maxcor": 30, "ftol": 1e-12, "maxiter": 1000}
    return minimize(compute_loss, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
