"""Report sections on departures from equilibrium and axisymmetry: subtests, phase spiral and face-on maps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.assessment import EquilibriumAssessment
from galaccel.equilibrium.significance import FALSE_ALARM_RATE
from galaccel.equilibrium.spiral import SpiralFit
from galaccel.evaluation.images import FaceOnFieldMaps, GridImage
from galaccel.evaluation.plot_data import PlotData
from galaccel.evaluation.tables import Evaluation
from galaccel.reporting import style
from galaccel.reporting.style import MapPanel, ReportFigure, ReportSection

SUBTEST_MAP_TITLES = (
    "Boltzmann residual (%)",
    "Curl (km²/s²/kpc²)",
    "Raw density (M☉/pc³)",
    "North-south difference (%)",
    "Mean outward velocity (km/s)",
    "Mean vertical velocity (km/s)",
)
MEAN_VELOCITY_NAMES = ("Mean outward velocity", "Excess of the mean rotation", "Bending", "Breathing")
FACE_ON_COMPONENTS = ("radial", "vertical", "azimuthal")
# Lower bounds on the colour limits, so that pure noise looks faint.
MIN_SPIRAL_LIMIT_PERCENT = 10.0
MIN_FACE_ON_LIMIT_PERCENT = 2.0


def build_equilibrium_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection:
    """Build the section with the result and the map of each subtest of equilibrium."""
    assessment = evaluation.validation.equilibrium
    method = (
        f"Stars in equilibrium fail this test in at most {FALSE_ALARM_RATE:.0%} of catalogues. Each subtest "
        "shows its strongest signal as a multiple of its limit, and fails above 1. A limit allows for the "
        "flow's own fitting error, as well as for the quoted noise. The first four subtests use the raw "
        "accelerations, and the last three the stars themselves, whatever their selection."
    )
    conclusion = "No subtest fails. A perturbation below the limits could remain."
    if perturbation := evaluation.validation.perturbation:
        conclusion = (
            f"The disc is perturbed. {perturbation.message} Those discs are test particles, with no "
            f"self-gravity. The out-of-distribution score is {perturbation.prediction.ood_score:.2f}: above "
            "1, the stars' motions would be more unusual than those of 99% of the discs."
        )
    table = [["Subtest", "Result", "Signal / limit", "Strongest signal"]]
    for subtest in assessment.subtests:
        outcome = ["not tested", ""]
        if subtest.strength is not None:
            outcome = ["FAILS" if subtest.failed else "passes", f"{subtest.strength:.2f}"]
        table.append([subtest.name, *outcome, subtest.finding])
    figures = [_plot_subtests(assessment, plot_data.subtest_maps), _plot_spiral(plot_data, evaluation.spiral)]
    return ReportSection("Equilibrium", [method, conclusion], table, figures)


def _plot_subtests(assessment: EquilibriumAssessment, images: list[GridImage]) -> ReportFigure:
    figure, axes = style.create_panels(2, 3, colour_bars=True)
    kinematics = assessment.kinematics
    for ax, title, image, subtest in zip(axes, SUBTEST_MAP_TITLES, images, assessment.subtests, strict=False):
        is_tested = np.full(image.values.shape, subtest.strength is not None)
        style.draw_map(ax, MapPanel(*image, title, centred=ax is not axes[0], reliable=is_tested))
        if subtest.failed:
            ax.set_title(title, color=style.RED, fontweight="bold")
        ax.set(xlim=kinematics.R_edges[[0, -1]], ylim=kinematics.z_edges[[0, -1]] + kinematics.midplane)
    caption = (
        "A red title marks a subtest that fails, and hatching one that was not run. The residual is the rms "
        "over velocity, relative to the gravity term; the flow's fitting error leaves several per cent. Blue "
        "densities are negative. The north-south difference is the excess of |a_z| over the mean of both "
        "sides, relative to its rms. Single cells are noisy, so the test averages over large regions."
    )
    return ReportFigure("equilibrium", figure, caption)


def _plot_spiral(plot_data: PlotData, spiral: SpiralFit) -> ReportFigure:
    figure, axes = style.create_panels(2, 3, height=1.85, colour_bars=True)

    def draw_contrast(ax: Axes, image: GridImage, name: str, L_z: float, limit: float) -> None:
        title = f"{name} at {L_z:.0f} kpc km/s (%)"
        labels = (style.Z_LABEL, "Vertical velocity (km/s)")
        style.draw_map(ax, MapPanel(*image, title, centred=True, limits=(-limit, limit), labels=labels))
        style.move_ylabel_inward(ax)

    def draw_fit(ax: Axes, values: Array, errors: Array, title: str) -> None:
        for mask, colour in [(~spiral.detected, style.GREY), (spiral.detected, style.BLUE)]:
            ax.errorbar(spiral.L_z[mask], values[mask], errors[mask], fmt="o", color=colour, ms=1.5, lw=0.6)
        ax.locator_params(axis="x", nbins=3)
        ax.set(title=title, xlabel="Angular momentum (kpc km/s)")

    for ax, counts in zip(axes, plot_data.counted_spirals, strict=False):
        image = GridImage(counts.z, counts.v_z, counts.values)
        draw_contrast(ax, image, "Counts", counts.L_z, counts.colour_limit)
    draw_fit(axes[3], 100 * spiral.amplitude, 100 * spiral.amplitude_error, "Amplitude (%)")
    axes[3].set_ylim(bottom=0)
    draw_fit(axes[4], spiral.phase, spiral.phase_error, f"Phase at z = {spiral.height:.2f} kpc (radians)")
    axes[4].set_ylim(-1.1 * np.pi, 1.1 * np.pi)
    middle = plot_data.counted_spirals[len(plot_data.counted_spirals) // 2]
    if learned := plot_data.learned_spiral:
        limit = max(MIN_SPIRAL_LIMIT_PERCENT, style.compute_colour_limits(learned.values, centred=True)[1])
        draw_contrast(axes[5], learned, "Learned f", middle.L_z, limit)
    else:
        fitted = GridImage(middle.z, middle.v_z, middle.fitted)
        draw_contrast(axes[5], fitted, "Fit", middle.L_z, middle.colour_limit)
    caption = (
        "The phase spiral: the excess over the mean of each point and its opposite, at the angular momenta "
        "where it is strongest. The counts are smoothed, corrected for any north-south difference in the "
        "selection, and blank where stars are few. The amplitude and phase of the fitted arm are in "
        "spiral.ecsv, and are grey where none is detected."
    )
    return ReportFigure("phase_spiral", figure, caption)


def build_face_on_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection | None:
    """Build the face-on maps of the mean velocities and of the field. Return None if there are neither."""
    figures = []
    if velocity_maps := plot_data.mean_velocity_maps:
        caption = (
            "The stars' mean motions, all of which vanish in a steady, axisymmetric disc. Red is outward, "
            "faster, northward, and away from the plane. Bending is the mean v_z of the two sides, and "
            "breathing half their difference. The excess is over the mean at the same R and z. A wrong solar "
            "motion shifts a whole map. Noisy cells are blank."
        )
        figures.append(ReportFigure("face_on_motions", _plot_velocities(velocity_maps), caption))
    if plot_data.face_on_field:
        caption = (
            f"The field {evaluation.summary['details']['map']['face_on_height']:.2f} kpc from the mid-plane, "
            "as the mean of both sides. The radial and vertical forces are the excess over those at the same "
            "R and the azimuth of the other maps. The azimuthal force is relative to the radial, and red "
            "along the rotation. The flow is too smooth for a narrow arm."
        )
        figures.append(ReportFigure("face_on_field", _plot_face_on_field(plot_data.face_on_field), caption))
    text = "The view is from the north Galactic pole. The dot is the Sun, and the centre lies to the right."
    return ReportSection("The disc from above", [text], figures=figures) if figures else None


def _plot_velocities(velocity_maps: list[tuple[GridImage, float]]) -> Figure:
    figure, axes = style.create_panels(2, 2, height=2.75, colour_bars=True)
    for ax, name, (image, limit) in zip(axes, MEAN_VELOCITY_NAMES, velocity_maps, strict=True):
        _draw_face_on(ax, image, f"{name} (km/s)", limit)
    return figure


def _plot_face_on_field(field: FaceOnFieldMaps) -> Figure:
    rows = {"Measured": field.measured} | ({"True": field.true} if field.true else {})
    figure, axes = style.create_panels(len(rows), len(FACE_ON_COMPONENTS), height=1.75, colour_bars=True)
    sets_limits = field.reliable | ~field.reliable.any()
    for column, component in enumerate(FACE_ON_COMPONENTS):
        values = np.array([images[column].values[sets_limits] for images in rows.values()])
        limit = max(style.compute_colour_limits(values, centred=True)[1], MIN_FACE_ON_LIMIT_PERCENT)
        for row, (kind, images) in enumerate(rows.items()):
            ax = axes[row * len(FACE_ON_COMPONENTS) + column]
            title = f"{kind} {component} force (%)"
            _draw_face_on(ax, images[column], title, limit, None if row else field.reliable)
    return figure


def _draw_face_on(
    ax: Axes, image: GridImage, title: str, limit: float, reliable: Array | None = None
) -> None:
    labels = ("x, toward the centre (kpc)", "y, along the rotation (kpc)")
    style.draw_map(ax, MapPanel(*image, title, True, (-limit, limit), reliable, labels))
    ax.plot(0, 0, "o", color=style.BLACK, markersize=2.5, scalex=False, scaley=False)
