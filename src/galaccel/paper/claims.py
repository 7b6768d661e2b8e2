"""Measure each claim of the paper, and render the comparison as Markdown."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.estimators.jeans import JeansModel
from galaccel.estimators.vertical_df import VerticalDFModel
from galaccel.evaluation.plot_data import FLOWS_LABEL, AccelerationProfile
from galaccel.paper.experiments import HEIGHTS_KPC, SPIRAL_V_PHI, SPIRAL_V_Z, SPIRAL_Z, ExperimentResults
from galaccel.reporting.accelerations import compute_percent_error, format_curve_label
from galaccel.utils.statistics import compute_rms

AGREEMENT_FACTOR = 1.5  # the factor within which a value is "about" the paper's
COLUMN_NAMES = ("Figure", "The paper's claim", "Measured", "Model", "Test", "Agrees")
MAX_ACCELERATION_ERROR_PERCENT = 1.0
MAX_DISTRIBUTION_ERROR_PERCENT = 3.0
FULL_BAND_KPC = (0.2, 1.5)  # of |z|
SPIRAL_ELLIPSE = (0.8, 45.0)  # semi-axes in kpc and km/s
MIN_SPIRAL_CORRELATION = 0.9
METHODS = (FLOWS_LABEL, format_curve_label(JeansModel.label), format_curve_label(VerticalDFModel.label))

INTRODUCTION = """\
# The paper's claims, measured

Naik et al. (2022), *Charting galactic accelerations II*, against {star_count:,} mock stars
(draw {data_seed}) and {member_count} members in each experiment.

- Errors are relative to the mock's truth, and positive where an acceleration is too strong.
- Those of figures 2 and 3 are over 7.4 ≤ R ≤ 8.6 kpc, with |z| ≤ 1 kpc for a_R and 0.2 ≤ |z| ≤ 1 kpc for a_z.
- Those of figures 4 and 6 are of a_z at R = 8 kpc and, unless stated, 0.2 ≤ |z| ≤ 1.5 kpc.
- "About" means within a factor of {factor:g}. "No bias" means at most twice the error in equilibrium, or 1%
  if that is more.
- The test applies to the values outside brackets. "Shell" is the paper's own estimator, on the same members.

"""

type ClaimCheck = tuple[str, str]  # the test, and whether the measurement agrees


@dataclass(frozen=True)
class Claim:
    """One row of the table."""

    figure: int
    statement: str
    measured: str
    model: str
    check: ClaimCheck


def render_claims_page(results: ExperimentResults) -> str:
    """Render claims.md."""
    introduction = INTRODUCTION.format(factor=AGREEMENT_FACTOR, **vars(results["equilibrium"]))
    return introduction + render_claims_table(list(measure_claims(results)))


def render_claims_table(claims: Sequence[Claim]) -> str:
    """Render the claims as a Markdown table."""
    rows = [COLUMN_NAMES, ("---",) * len(COLUMN_NAMES)]
    rows += [(str(c.figure), c.statement, c.measured, c.model, *c.check) for c in claims]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows)


def measure_claims(results: ExperimentResults) -> Iterator[Claim]:
    """Yield every claim, in the order of the figures."""
    yield _measure_distribution_claim(results)
    yield from _measure_accuracy_claims(results)
    yield from _measure_disequilibrium_claims(results)
    yield from _measure_spiral_claims(results)
    yield from _measure_method_claims(results)


def _measure_distribution_claim(results: ExperimentResults) -> Claim:
    result = results["equilibrium"]
    residuals = []
    for section in result.slices:
        points = section.points
        speed = np.sqrt(points.v_R**2 + (points.v_phi - SPIRAL_V_PHI) ** 2 + points.v_z**2)
        residuals += [*section.residual[(speed <= 60) & (np.abs(points.z) <= 2)]]
    median, percentile_90 = np.nanpercentile(np.abs(residuals), [50, 90])
    statement = "f is learned at the per cent level within 60 km/s and |z| < 2 kpc"
    measured = f"{median:.1f}% median (90% of cells within {percentile_90:.0f}%)"
    check = check_upper_limit(MAX_DISTRIBUTION_ERROR_PERCENT, median)
    return Claim(1, statement, measured, result.model, check)


def _measure_accuracy_claims(results: ExperimentResults) -> Iterator[Claim]:
    for figure, name, statement in (
        (2, "equilibrium", "Accelerations are within 1% away from the edges"),
        (3, "errors", "They stay within 1% with Gaia-like errors"),
        (3, "missing_rv_two_flows", "They stay within 1% with half the radial velocities missing"),
        (3, "missing_rv", "The same, by our default model"),
    ):
        score = results[name].score
        measured = (
            f"a_R {score.a_R_rms:.2f}% rms, a_z {score.a_z_median:.2f}% median ({score.a_z_rms:.2f}% rms)"
        )
        check = check_upper_limit(MAX_ACCELERATION_ERROR_PERCENT, score.a_R_rms, score.a_z_median)
        yield Claim(figure, statement, measured, results[name].model, check)

    paper_statement = "With half of them missing, a_z is about 10% out at large z"
    for name, statement, compare, percent in (
        ("missing_rv_two_flows", paper_statement, check_approximately, 10),
        ("missing_rv", "Our own target for that, by our default model", check_upper_limit, 2),
    ):
        error = results[name].score.a_z_high_rms
        measured = f"{error:.1f}% rms at 1 < |z| ≤ 1.5 kpc"
        yield Claim(3, statement, measured, results[name].model, compare(percent, error))


def _measure_disequilibrium_claims(results: ExperimentResults) -> Iterator[Claim]:
    def compute_errors(name: str, band: tuple[float, float]) -> tuple[Array, Array]:
        """Compute the errors by the default estimator and by the paper's."""
        profile = results[name].vertical
        default = _compute_errors(profile, profile.curves[FLOWS_LABEL].value, band)
        return default, _compute_errors(profile, results[name].shell_a_z, band)

    bias, shell_bias = np.mean(compute_errors("kick_0", FULL_BAND_KPC), axis=1)
    statement = "At the kick, a_z is about 10% too high"
    measured = f"{bias:+.1f}% mean (shell {shell_bias:+.1f}%)"
    yield Claim(4, statement, measured, results["kick_0"].model, check_approximately(10, bias))

    for name, band, percent, statement in (
        ("kick_200", (0.5, 1.5), 5, "After 200 Myr the bias is about 5% beyond 0.5 kpc"),
        ("kick_200", (0.2, 0.4), None, "After 200 Myr there is no bias nearer the plane"),
        ("kick_500", (0.2, 1.0), None, "After 500 Myr no bias is seen within 1 kpc"),
    ):
        rms, shell_rms = map(compute_rms, compute_errors(name, band))
        equilibrium_rms = compute_rms(compute_errors("equilibrium", band)[0])
        measured = (
            f"{rms:.1f}% rms at {band[0]:g} ≤ |z| ≤ {band[1]:g} kpc "
            f"(shell {shell_rms:.1f}%; in equilibrium {equilibrium_rms:.1f}%)"
        )
        limit = max(2 * equilibrium_rms, MAX_ACCELERATION_ERROR_PERCENT)
        check = check_approximately(percent, rms) if percent else check_upper_limit(limit, rms)
        yield Claim(4, statement, measured, results[name].model, check)


def _measure_spiral_claims(results: ExperimentResults) -> Iterator[Claim]:
    inside = np.hypot(SPIRAL_Z[:, None] / SPIRAL_ELLIPSE[0], SPIRAL_V_Z / SPIRAL_ELLIPSE[1]) <= 1
    fine, default = results["spiral"], results["kick_200"]
    exact, learned = fine.spirals["exact"][inside], fine.spirals["learned"][inside]
    r, default_r = np.corrcoef([exact, learned, default.spirals["learned"][inside]])[0, 1:]
    measured = f"correlation with the exact spiral {r:.3f} ({default_r:.3f} by the default model)"
    check = _check_condition(f"≥ {MIN_SPIRAL_CORRELATION}", r >= MIN_SPIRAL_CORRELATION)
    yield Claim(5, "After 200 Myr, f / f̄ − 1 shows a clear spiral", measured, fine.model, check)

    amplitude, exact_amplitude = (100 * np.sqrt(2) * compute_rms(contrast) for contrast in (learned, exact))
    measured = f"√2 × rms is {amplitude:.1f}% within 0.8 kpc and 45 km/s (exact {exact_amplitude:.1f}%)"
    check = check_approximately(10, amplitude)
    yield Claim(5, "The spiral swings by about ±10%", measured, fine.model, check)

    names = ("equilibrium", "kick_0", "kick_200", "kick_500")
    warned = [name for name in names if "disequilibrium" in results[name].warnings]
    measured = f"the `disequilibrium` warning is raised by: {', '.join(warned) or 'none'}"
    is_diagnosed = "kick_200" in warned and "equilibrium" not in warned
    check = _check_condition("by kick_200, not by equilibrium", is_diagnosed)
    yield Claim(5, "So disequilibrium can be diagnosed", measured, default.model, check)


def _measure_method_claims(results: ExperimentResults) -> Iterator[Claim]:
    for name, prefix, fit_statement, compare, percent in (
        ("equilibrium", "In equilibrium", "the 1D fit is within 5%", check_upper_limit, 5),
        ("kick_500", "After 500 Myr", "its errors reach about 10%", check_approximately, 10),
    ):
        profile = results[name].methods[0]
        errors = {key: _compute_errors(profile, c.value, FULL_BAND_KPC) for key, c in profile.curves.items()}
        method_errors = [errors.get(label, np.array([np.nan])) for label in METHODS]
        flows, jeans, fit = map(compute_rms, method_errors)
        measured = f"rms: flows {flows:.1f}%, 1D fit {fit:.1f}%, Jeans {jeans:.1f}%"
        check = _check_condition("in that order", flows < fit < jeans)
        statement = f"{prefix} the flows are best, and Jeans is worst"
        yield Claim(6, statement, measured, results[name].model, check)

        max_error = float(np.abs(method_errors[2]).max())
        measured = f"{max_error:.1f}% at most ({fit:.1f}% rms)"
        yield Claim(6, f"{prefix} {fit_statement}", measured, "vertical_df", compare(percent, max_error))


def _compute_errors(profile: AccelerationProfile, a_z: Array, band: tuple[float, float]) -> Array:
    """Interpolate the per cent error of `a_z`, given at `profile.x`, to the HEIGHTS_KPC in `band`."""
    assert profile.true is not None
    heights = HEIGHTS_KPC[(np.abs(HEIGHTS_KPC) >= band[0]) & (np.abs(HEIGHTS_KPC) <= band[1])]
    return np.interp(heights, profile.x, compute_percent_error(a_z, profile.true))


def check_upper_limit(limit: float, *values: float) -> ClaimCheck:
    """Check that no value exceeds `limit`, all in per cent."""
    return _check_range(f"≤ {limit:.2g}%", -math.inf, limit, values)


def check_approximately(target: float, value: float) -> ClaimCheck:
    """Check that `value` is within AGREEMENT_FACTOR of `target`, both in per cent."""
    lower, upper = target / AGREEMENT_FACTOR, target * AGREEMENT_FACTOR
    return _check_range(f"{lower:.2g} to {upper:.2g}%", lower, upper, [value])


def _check_condition(test: str, is_satisfied: bool) -> ClaimCheck:
    return test, "yes" if is_satisfied else "**no**"


def _check_range(test: str, lower: float, upper: float, values: Sequence[float]) -> ClaimCheck:
    if not all(map(math.isfinite, values)):
        return test, "not measured"
    if max(values) > upper:
        return test, "**no**, ours is larger"
    return test, "**no**, ours is smaller" if min(values) < lower else "yes"
