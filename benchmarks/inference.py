"""Measure the coverage of derived quantities: fitted models, line-of-sight accelerations and a ratio."""

import warnings

import emcee
import numpy as np
from astropy import units as u
from astropy.coordinates import Galactocentric, SkyCoord
from context import BenchmarkContext
from pages import format_number, format_power_of_ten, join_paragraphs, render_table
from runs import Row, compute_rms, train_run
from scipy.optimize import minimize

import galaccel
from galaccel.coordinates.units import ACCELERATION
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.utils.galpy_import import import_galpy

galpy = import_galpy("potential")

STAR_COUNT = 200_000
SEEDS = range(101, 107)  # the likelihood was tuned on seeds 1 and 2
R0, V0 = 8.0, 220.0
HEIGHT_KPC = 1.1
HALO_FRACTION = 0.35
DARK_FRACTION = 0.118  # of the radial force. The dark disc has 10 M☉/pc² within 1.1 kpc
BULGE = "{kind:PowerSphericalwCutoff,share:0.05,alpha:1.8,rc:1.9}"
HALO = f"{{kind:NFW,share:{HALO_FRACTION},a:16,dark:true}}"
DISCS = {
    "baryonic": "{kind:MiyamotoNagai,share:0.6,a:3,b:0.28}",
    "dark": f"{{kind:MiyamotoNagai,share:{0.6 - DARK_FRACTION:.3f},a:3,b:0.28}},"
    f"{{kind:MiyamotoNagai,share:{DARK_FRACTION},a:3,b:0.1,dark:true}}",
}
WALKER_COUNT = 16
STEP_COUNT = 250
QUICK_STEP_COUNT = 20
BURN_IN_FRACTION = 0.3
INITIAL_PARAMETERS = [0.5, 4.0, 0.3, 0.45]
SOURCE_COUNT = 200
SUFFIXES = {"value": "", "lo": "_lo", "hi": "_hi", "sys": "_sys"}

# The fitted model: a known bulge, a disc of any mass, length and thickness, an NFW halo of any mass, and
# optionally a thin dark disc, whose mass may be negative. The priors are flat, except that with a dark disc
# the other disc's thickness has a Gaussian prior of 5%.
FIXED_BULGE = galpy.PowerSphericalPotentialwCutoff(alpha=1.8, rc=1.9 / R0, normalize=0.05)
UNIT_HALO = galpy.NFWPotential(a=16 / R0, normalize=1.0)
UNIT_DARK_DISC = galpy.MiyamotoNagaiPotential(a=3 / R0, b=0.1 / R0, normalize=1.0)
THICKNESS_KPC = 0.28
THICKNESS_ERROR_KPC = 0.014
NATURAL_DENSITY = (V0 / R0) ** 2 / 4.300917270e3  # M☉/pc³
UNIT_HALO_DENSITY = UNIT_HALO.dens(1.0, 0.0) * NATURAL_DENSITY
UNIT_DARK_SURFACE_DENSITY = UNIT_DARK_DISC.surfdens(1.0, HEIGHT_KPC / R0) * NATURAL_DENSITY * 1e3 * R0


def compute_log_posterior(parameters, ensemble):
    disc, a, b, halo, *dark = parameters
    if not (0 < disc < 1.5 and 0 < a < 10 and 0.05 < b < 1):
        return -np.inf
    model = [
        FIXED_BULGE,
        galpy.MiyamotoNagaiPotential(a=a / R0, b=b / R0, normalize=float(disc)),
        galpy.NFWPotential(amp=halo * UNIT_HALO._amp, a=16 / R0),
    ]
    if not dark:
        return ensemble.log_likelihood(model)
    model.append(galpy.MiyamotoNagaiPotential(amp=dark[0] * UNIT_DARK_DISC._amp, a=3 / R0, b=0.1 / R0))
    return ensemble.log_likelihood(model) - ((b - THICKNESS_KPC) / THICKNESS_ERROR_KPC) ** 2 / 2


def sample_posterior(ensemble, initial, step_count):
    """Return the posterior mean and standard deviation of each parameter, starting near the best fit."""
    best_fit = minimize(lambda x: -compute_log_posterior(x, ensemble), initial, method="Nelder-Mead").x
    sampler = emcee.EnsembleSampler(
        WALKER_COUNT, len(best_fit), compute_log_posterior, args=[ensemble], moves=emcee.moves.DEMove()
    )
    walkers = best_fit + 0.02 * np.array(initial) * np.random.default_rng(0).normal(
        size=(WALKER_COUNT, len(best_fit))
    )
    sampler.run_mcmc(emcee.State(walkers, random_state=np.random.RandomState(0).get_state()), step_count)
    chain = sampler.get_chain(discard=round(BURN_IN_FRACTION * step_count), flat=True)
    return np.array([chain.mean(0), chain.std(0)])


def compute_line_of_sight_pulls(ensemble, settings, truth):
    """Compute the pulls of uniform sources within 1 kpc. astropy gives independent positions."""
    rng = np.random.default_rng(settings.seed)
    frame = settings.frame
    l, b = rng.uniform(0, 360, SOURCE_COUNT), np.degrees(np.arcsin(rng.uniform(-1, 1, SOURCE_COUNT)))
    sources = SkyCoord(l, b, np.cbrt(rng.random(SOURCE_COUNT)), unit="deg,deg,kpc", frame="galactic")
    centre = Galactocentric(galcen_distance=frame.R0 * u.kpc, z_sun=frame.z0 * u.kpc)
    x = np.c_[[-frame.R_sun, 0, frame.z0], sources.transform_to(centre).cartesian.xyz.to_value(u.kpc)]
    R = np.hypot(*x[:2])
    true = truth.acceleration(R, x[2])
    a = np.vstack([true.a_R * x[:2] / R, true.a_z])
    offset = x[:, 1:] - x[:, :1]
    a_los = ((a[:, 1:] - a[:, :1]) * offset).sum(0) / np.linalg.norm(offset, axis=0) * ACCELERATION
    with warnings.catch_warnings(action="ignore"):  # some lie at the survey's edge
        predicted = ensemble.line_of_sight(sources)
    estimate = {key: predicted[f"a_los{suffix}"][predicted["reliable"]] for key, suffix in SUFFIXES.items()}
    return compute_rms_pulls(estimate, a_los[predicted["reliable"]])


def compute_ratio_pulls(ensemble, truth):
    def compute_ratio(potential):
        return potential.surface_density(7.5, HEIGHT_KPC) / potential.surface_density(8.5, HEIGHT_KPC)

    return compute_rms_pulls(ensemble.measure(compute_ratio), compute_ratio(truth))


def compute_rms_pulls(estimate, true):
    """Compute the rms error in units of the total error, and of the statistical error."""
    if not np.size(true):
        return np.nan, np.nan
    error = estimate["value"] - true
    statistical = (estimate["hi"] - estimate["lo"]) / 2
    return compute_rms(error / np.hypot(statistical, estimate["sys"])), compute_rms(error / statistical)


def fit_models(overrides: list[str], member_count: int, has_dark_disc: bool, step_count: int) -> Row:
    """Fit a dark disc in either galaxy. The halo comes from the model with the galaxy's true components."""
    run = train_run(overrides, member_count)
    ensemble = galaccel.load_ensemble(run.path)
    settings = MockSettings.from_plain(run.config["data"])
    with_dark_disc = sample_posterior(ensemble, [*INITIAL_PARAMETERS, 0.05], step_count)
    truth = Truth(settings)
    matching_model = (
        with_dark_disc if has_dark_disc else sample_posterior(ensemble, INITIAL_PARAMETERS, step_count)
    )
    return {
        "halo": (1e3 * UNIT_HALO_DENSITY * matching_model[:, 3]).tolist(),
        "dark disc": (UNIT_DARK_SURFACE_DENSITY * with_dark_disc[:, 4]).tolist(),
        "line of sight": compute_line_of_sight_pulls(ensemble, settings, truth),
        "ratio": compute_ratio_pulls(ensemble, truth),
    }


def format_fit_cells(draws: list[Row], name: str, true: float) -> list[str]:
    values, errors = np.transpose([draw[name] for draw in draws])
    counts = [np.sum(np.abs(values - true) < 2 * errors), np.sum(values > 2 * errors)]
    sizes = [f"{size:.2f}".replace("-", "−") for size in (true, values.mean(), errors.mean())]
    return [*sizes, *(f"{count} of {len(draws)}" for count in counts)]


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    member_count = context.get_member_count()
    step_count = QUICK_STEP_COUNT if context.is_quick else STEP_COUNT
    draws_by_label = {}
    for kind, discs in DISCS.items():
        galaxy = [f"data.potential=[{BULGE},{discs},{HALO}]", "data.populations=dark_disc"]
        mocks = [
            context.get_mock_overrides(STAR_COUNT, [*galaxy, f"data.seed={seed}"])
            for seed in context.select_cases(SEEDS)
        ]
        draws_by_label[kind] = [
            context.cache.get_or_compute(fit_models, overrides, member_count, kind == "dark", step_count)
            for overrides in mocks
        ]
    draws = draws_by_label["baryonic"] + draws_by_label["dark"]
    fits = [
        ["Halo, 10⁻³ M☉/pc³", *format_fit_cells(draws, "halo", 1e3 * HALO_FRACTION * UNIT_HALO_DENSITY)],
        ["Dark disc, M☉/pc²", *format_fit_cells(draws_by_label["baryonic"], "dark disc", 0)],
        [
            "Dark disc, M☉/pc²",
            *format_fit_cells(draws_by_label["dark"], "dark disc", DARK_FRACTION * UNIT_DARK_SURFACE_DENSITY),
        ],
    ]
    derived = {
        "line of sight": f"`line_of_sight`, at the reliable ones of {SOURCE_COUNT} sources within 1 kpc",
        "ratio": f"`measure` of Σ(7.5) / Σ(8.5), within {HEIGHT_KPC} kpc",
    }
    pulls = [
        [
            label,
            *(format_number(compute_rms(values)) for values in np.transpose([draw[name] for draw in draws])),
        ]
        for name, label in derived.items()
    ]
    text = join_paragraphs(
        f"{context.format_provenance()} It uses {len(draws)} draws of "
        f"{format_power_of_ten(context.get_star_count(STAR_COUNT))} stars that "
        f"nothing was tuned on, with {member_count} members. Half are of `MWPotential2014`. In the others, "
        "10 M☉/pc² of its disc is moved to a dark disc with b = 0.1 kpc. emcee fits an NFW halo and a disc "
        "of free mass, length and thickness. When it also fits a dark disc, the other disc's thickness is "
        "known to 5%.",
        render_table(
            ["Fitted", "Truth", "Mean", "Mean error", "Within 2σ of the truth", "Over 2σ above zero"], fits
        ),
        render_table(["rms of the error over", "The total error", "The statistical error"], pulls),
    )
    return {"inference": text}
