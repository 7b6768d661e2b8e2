"""Report sections on the learned distribution function: slices through it, and its training losses."""

import math
from dataclasses import replace

import numpy as np

from galaccel.evaluation.images import DistributionSlice
from galaccel.evaluation.plot_data import PlotData
from galaccel.evaluation.tables import Evaluation
from galaccel.io.settings import SelectionMode
from galaccel.reporting import style
from galaccel.reporting.style import MapPanel, ReportFigure, ReportSection

LOG10_F_LIMITS = (-4.7, 0.3)
RESIDUAL_LIMITS_PERCENT = (-15.0, 15.0)
AXIS_LABELS = {
    "R": style.R_LABEL,
    "z": style.Z_LABEL,
    "v_R": "Radial velocity (km/s)",
    "v_phi": "Azimuthal velocity (km/s)",
    "v_z": "Vertical velocity (km/s)",
}
LOSS_TITLES = {"train_loss": "Training loss", "val_loss": "Validation loss"}


def build_slices_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection:
    """Build the section with slices through the learned f, beside the true f for a mock."""
    centre = evaluation.summary["details"]["slice_centre"]
    caption = (
        f"Two coordinates vary while the others stay at R = {centre['R']:g} kpc, z = {centre['z']:g} kpc "
        f"and {centre['v_phi']:.0f} km/s along the rotation. f is the members' mean, in units of its "
        "value there, and is hatched where stars are few."
    )
    if len(tracers := evaluation.solution.statistics.tracers) > 1:
        caption += f" It is that of the tracer {tracers[0].record.name}."
    elif evaluation.truth:
        caption += " The true f is scaled to the same sum over the three slices."
    if evaluation.solution.run.description.selection is SelectionMode.UNKNOWN:
        caption += " With the selection unknown, f still includes the survey's completeness."
    figure = ReportFigure("distribution", style.plot_maps(build_slice_maps(plot_data.slices)), caption)
    return ReportSection("The learned distribution", figures=[figure])


def build_slice_maps(slices: list[DistributionSlice]) -> list[list[MapPanel]]:
    """Build true, learned and residual maps in a row per slice for a mock, or else one row of learned f."""
    rows = []
    for plane in slices:
        labels = [AXIS_LABELS[name] for name in plane.names]
        log_f = np.log10(np.maximum(plane.learned, math.ulp(0)))
        title = "Learned log10 f"
        learned = MapPanel(plane.x, plane.y, log_f, title, False, LOG10_F_LIMITS, plane.populated, labels)
        if plane.true is None:
            rows.append([learned])
            continue
        true_log_f = np.log10(np.maximum(plane.true, math.ulp(0)))
        true = replace(learned, values=true_log_f, title="True log10 f", reliable=None)
        residual = replace(learned, values=plane.residual, title="Learned / true − 1 (%)", centred=True)
        rows.append([true, learned, replace(residual, limits=RESIDUAL_LIMITS_PERCENT)])
    return rows if len(rows[0]) > 1 else [[row[0] for row in rows]]


def build_training_section(evaluation: Evaluation) -> ReportSection:
    """Build the section with each member's loss curves, and the held-out log-likelihood."""
    members = evaluation.solution.members
    loss_names = [name for name in LOSS_TITLES if any(member.history.get(name) for member in members)]
    figure, axes = style.create_panels(1, len(loss_names), height=1.8)
    for ax, name in zip(axes, loss_names, strict=True):
        curves = [member.history.get(name, []) for member in members]
        # A single line with NaN between members draws much faster than one line per member.
        epochs = np.concatenate([[*range(1, len(curve) + 1), np.nan] for curve in curves])
        losses = np.concatenate([[*curve, np.nan] for curve in curves])
        ax.plot(epochs, losses, color=style.BLUE, linewidth=0.6, marker=".", markersize=2, alpha=0.7)
        ax.set(title=LOSS_TITLES[name], xlabel="Epoch")
    caption = "The mean negative log-likelihood of a star in scaled coordinates, with a line for each member."
    if "val_loss" in loss_names:
        caption += " A validation loss that rises at the end is a sign of overfitting."
    else:
        caption += " No stars were held out for validation."
    model = type(members[0].models[0]).__name__
    seeds = ", ".join(str(member.seed) for member in members)
    text = f"The members are of the class {model}. The seeds of the members in use: {seeds}."
    if held_out := evaluation.summary["held_out_log_likelihood"]:
        text += " The mean log-likelihood of {star_count:,} held-out stars is {value:.3f}.".format(**held_out)
    return ReportSection("Training", [text], figures=[ReportFigure("losses", figure, caption)])
