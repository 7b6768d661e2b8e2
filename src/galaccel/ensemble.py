"""The public interface to a trained run: `Ensemble` and `load_ensemble`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from numpy.typing import ArrayLike

from galaccel import pipeline
from galaccel.coordinates.phase_space import Array, Stars
from galaccel.coordinates.units import strip_units
from galaccel.errors import AnalysisWarning, UserError
from galaccel.estimators.field import Estimator
from galaccel.evaluation import line_of_sight
from galaccel.evaluation.measurement import Measurement, measure_potential
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.evaluation.solution import (
    FieldSolution,
    PatternSpeed,
    compute_log_prob,
    sample_stars,
    solve_run,
)
from galaccel.evaluation.summary import get_pattern_speed_result, get_primary_results
from galaccel.evaluation.tables import build_acceleration_table, build_evaluation
from galaccel.evaluation.validation import validate_solution
from galaccel.io.direct_accelerations import read_direct_accelerations
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.reporting.text import format_with_error
from galaccel.settings import Between, validate_value
from galaccel.storage.run import Run
from galaccel.uncertainty.error_model import FieldLikelihood
from galaccel.uncertainty.warning_policy import get_warning_rule

# Each limit corresponds to about 1 GB of memory.
MAX_DRAW_COUNT = 100_000
MAX_STAR_COUNT = 10_000_000
SUPPRESSED_HINT = "This potential still returns such numbers: do not use them."


def load_ensemble(
    run: str | Path,
    *,
    estimator: str | Estimator = "weighted",
    pattern_speed: PatternSpeed = 0.0,
    disequilibrium: str = "correct",
    symmetric: bool = True,
    baryons: Sequence[Sequence[float]] | None = None,
    uncertainty: Mapping[str, float] | None = None,
    direct: str | Path | None = None,
    points: str | Path | None = None,
    baselines: Sequence[str] = (),
    out: str | Path | None = None,
    logger: str | Mapping[str, Any] = "csv",
    model_class: type | None = None,
) -> Ensemble:
    """Open a trained run, with any keys of ``evaluate.py``. Its `warnings` are issued as Python warnings.

    Parameters
    ----------
    run : str or Path
        A run directory, as made by ``train.py`` or `fit`.
    estimator : {"weighted", "paper", "moments"} or Estimator
        "paper" solves the Boltzmann equation as Naik et al. (2022) do, and "moments" uses the stars' moments
        in place of the flows. An estimator of your own is any object with the method ``estimate_field``.
    pattern_speed : float or "fit"
        km/s/kpc, of the frame in which a run with ``model.axisymmetric=false`` is steady. "fit" finds it
        from the stars, and `Ensemble.summary` then gives it with its error.
    disequilibrium : {"correct", "allow"}
        Whether the bias of a perturbed disc is subtracted from the results, or only included in their errors.
    symmetric : bool
        Whether the potential is symmetric about a mid-plane, which is fitted.
    baryons : list, optional
        Exponential layers, each [M☉/pc², its error, scale height in kpc, its error], to subtract from the
        total density. By default, those of McKee et al. (2015).
    uncertainty : dict, optional
        One standard deviation of ``R0`` (kpc), ``v_sun`` (km/s) or ``distance_scale`` (a fraction at 1 kpc).
        For a simulation's snapshot, set all three to zero.
    direct : str or Path, optional
        A table of measured line-of-sight accelerations, for `summary` and `report` to compare with.
    points, baselines, out, logger : optional
        For `report`, as in ``evaluate.py``. `logger` is "csv", "wandb" or a dict of that group's keys.
    model_class : type, optional
        The class of the members, if it is your own. A stored run never names code to execute.

    Returns
    -------
    Ensemble

    Examples
    --------
    >>> ensemble = galaccel.load_ensemble("outputs/demo")
    >>> len(ensemble.members) > 1
    True
    """
    if not isinstance(run, str | os.PathLike):
        raise UserError(f"run must be the path of a run directory, such as 'outputs/gaia', not {run!r}.")
    keys: dict[str, Any] = {"symmetric": symmetric, "baryons": baryons, "uncertainty": uncertainty}
    keys |= {"direct": direct, "points": points, "baselines": baselines, "out": out}
    keys |= {"disequilibrium": disequilibrium}
    keys |= {"logger": {"kind": logger} if isinstance(logger, str) else logger}
    settings = EvaluationSettings.from_plain(keys)
    solution = solve_run(Run(run, model_class), estimator, pattern_speed, pipeline.load_run_tracer)
    speed = "fit" if solution.pattern else solution.assumptions.pattern_speed
    resolved: dict[str, Any] = {"estimator": estimator, "pattern_speed": speed}
    ensemble = Ensemble(solution, replace(settings, **resolved))
    _emit_warnings(ensemble.warnings)
    return ensemble


class Ensemble:
    """A trained run, from `fit` or `load_ensemble`.

    Attributes
    ----------
    members : list
        The members in use. Each has a `seed`.
    warnings : list
        The warnings about the results. Each has a `code` and a `message`.
    """

    def __init__(self, solution: FieldSolution, settings: EvaluationSettings | None = None) -> None:
        self._solution = solution
        self._settings = settings = settings or EvaluationSettings()
        self._validation = validate_solution(solution, settings.disequilibrium)
        self._direct = None if settings.direct is None else read_direct_accelerations(settings.direct)
        self._likelihood: FieldLikelihood | None = None
        self.members = solution.members
        self.warnings = self._validation.warnings

    def __repr__(self) -> str:
        return f"<Ensemble {self._solution.run.name!r}: {len(self.members)} members>"

    def acceleration(self, R: ArrayLike, z: ArrayLike, phi: ArrayLike = 0.0) -> QTable:
        """Solve for the acceleration at each point, with no potential assumed.

        Parameters
        ----------
        R, z : array_like or Quantity
            Galactocentric radius and height, in kpc. They broadcast together.
        phi : array_like or Quantity
            Azimuth from the Sun in radians, for a run without axisymmetry.

        Returns
        -------
        astropy.table.QTable
            A row for each point, with the columns of accelerations.ecsv, in km²/s²/kpc.

        Examples
        --------
        >>> table = ensemble.acceleration(R=8.1, z=[-0.4, 0.4])
        >>> (table["a_z"] > 0).tolist()
        [True, False]
        """
        points = [a.ravel() for a in strip_units(R=(R, u.kpc), z=(z, u.kpc), phi=(phi, u.rad))]
        field = self._measurement.solution.evaluate_field(*points)
        _emit_warnings(_get_extrapolation_warnings(self._solution.is_supported(field)))
        return build_acceleration_table(self._measurement, field)

    def line_of_sight(self, sky_coord: Any) -> QTable:
        """Compute the line-of-sight acceleration of each source relative to the Sun, positive away from it.

        It is the Galactic contribution to a pulsar's period derivative, Ṗ / P = a_los / c, without the
        Shklovskii term. Errors that the source shares with the Sun cancel.

        Parameters
        ----------
        sky_coord : astropy.coordinates.SkyCoord
            The sources, with their distances, which are taken to be exact.

        Returns
        -------
        astropy.table.QTable
            A row for each source: `a_los`, `a_los_lo`, `a_los_hi` and `a_los_sys` in km²/s²/kpc, and
            `reliable`.

        Examples
        --------
        >>> from astropy.coordinates import SkyCoord
        >>> above = SkyCoord(0, 90, 0.5, unit="deg,deg,kpc", frame="galactic")
        >>> print(-2 < ensemble.line_of_sight(above)["a_los"][0].to_value("mm / (s yr)") < -1)
        True
        """
        positions = line_of_sight.to_galactic_positions(sky_coord)
        predicted = line_of_sight.compute_line_of_sight_accelerations(self._measurement, *positions)
        _emit_warnings(_get_extrapolation_warnings(predicted.inside))
        return predicted.to_table()

    def log_prob(
        self,
        R: ArrayLike,
        z: ArrayLike,
        v_R: ArrayLike,
        v_phi: ArrayLike,
        v_z: ArrayLike,
        phi: ArrayLike = 0.0,
        *,
        tracer: int | None = None,
    ) -> Array:
        """Compute ln f of the members' mean distribution function, normalised over the survey's volume.

        It warns of points that lie far from the training stars.

        Parameters
        ----------
        R, z : array_like or Quantity
            Galactocentric radius and height, in kpc.
        v_R, v_phi, v_z : array_like or Quantity
            Velocities in km/s: outward, along the rotation and northward.
        phi : array_like or Quantity
            Azimuth from the Sun, in radians.
        tracer : int, optional
            A row of tracers.ecsv, whose f is smooth, and is normalised over its own volume. By default, the
            mixture of all the tracers, which is discontinuous at each volume's edge, and warns beyond it.

        Returns
        -------
        numpy.ndarray
            ln f, with f per kpc³ (km/s)³, in the shape that the arguments broadcast to.

        Examples
        --------
        >>> disc, halo = ensemble.log_prob(R=8.1, z=0.0, v_R=0.0, v_phi=[220.0, 100.0], v_z=0.0)
        >>> bool(disc > halo)
        True
        """
        position = {"R": (R, u.kpc), "phi": (phi, u.rad), "z": (z, u.kpc)}
        velocity = {name: (v, u.km / u.s) for name, v in (("v_R", v_R), ("v_phi", v_phi), ("v_z", v_z))}
        points = Stars(*strip_units(**position, **velocity))
        log_f, is_supported, is_outside = compute_log_prob(self._solution, points, tracer)
        if count := (~is_supported).sum():
            summary = f"{count} of {log_f.size} points lie outside the volume, or far from any star."
            _emit_warnings([AnalysisWarning("extrapolated", summary, "ln f is unreliable there.")])
        if count := (is_supported & is_outside).sum():
            warnings.warn(
                f"{count} of {log_f.size} points lie beyond the volume of some tracer, at whose edge the "
                "mixture is discontinuous. For a smooth f, select one with tracer=.",
                stacklevel=2,
            )
        return log_f[()]

    def sample(self, n: int, *, tracer: int | None = None, seed: int | None = 0) -> QTable:
        """Draw independent stars from the distribution of `log_prob`.

        They fill the tracer's volume as a complete survey would, and include its measurement errors.

        Parameters
        ----------
        n : int
            The number of stars.
        tracer : int, optional
            A row of tracers.ecsv. By default, the mixture of all the tracers.
        seed : int or None
            The random seed. None gives different stars on each call.

        Returns
        -------
        astropy.table.QTable
            `R`, `phi`, `z`, `v_R`, `v_phi` and `v_z`, in kpc, radians and km/s.

        Examples
        --------
        >>> stars = ensemble.sample(1000, tracer=0, seed=0)
        >>> print(len(stars), 150 < stars["v_phi"].value.mean() < 230)
        1000 True
        """
        count = _validate_integer("n", n, 1, MAX_STAR_COUNT)
        stars = sample_stars(self._solution, count, tracer, _create_rng(seed))
        return QTable(vars(stars), units=[u.kpc, u.rad, u.kpc, *[u.km / u.s] * 3])

    def potential(
        self, symmetric: bool | None = None, *, draws: int | None = None, seed: int | None = 0
    ) -> EnsemblePotential:
        """Fit a smooth potential of positive density to each member's accelerations.

        It warns of any quantity that `summary` suppresses, since the potential still returns it. The
        members' scatter is the statistical error alone, and that of `draws` is the total error.

        Parameters
        ----------
        symmetric : bool, optional
            Whether the potential is symmetric about a mid-plane, which is fitted. By default, as it was
            given to `load_ensemble`.
        draws : int, optional
            In place of the members, this many Gaussian draws of all the errors, with their correlations.
        seed : int or None
            The random seed of the draws. None gives different draws on each call.

        Returns
        -------
        EnsemblePotential

        Examples
        --------
        >>> speeds = ensemble.potential().v_circ(8.1)  # km/s, one for each member
        >>> bool(200 < speeds.mean() < 250)
        True
        >>> ensemble.potential(draws=1000).surface_density(8.0, height=[0.5, 1.1]).shape
        (1000, 2)
        """
        if symmetric not in (True, False, None):
            raise UserError(f"symmetric must be True or False, not {symmetric!r}.")
        measurement = self._measurement
        if symmetric not in (None, self._settings.symmetric):
            settings = replace(self._settings, symmetric=bool(symmetric))
            measurement = measure_potential(self._solution, self._validation, settings)
        potential = measurement.potential
        if draws is not None:
            self._require_errors("draws")
            count = _validate_integer("draws", draws, 1, MAX_DRAW_COUNT)
            potential = measurement.errors.draw(count, _create_rng(seed))
        _emit_warnings(_get_mass_warnings(measurement))
        return self._to_public_potential(potential)

    def measure(self, function: Callable[[EnsemblePotential], ArrayLike]) -> dict[str, Any]:
        """Estimate any function of the potential, with errors that account for all the correlations.

        The systematic errors are propagated to first order. For a function that is non-linear within them,
        such as a ratio of poorly measured numbers, take percentiles over ``potential(draws=)``.

        Parameters
        ----------
        function : callable
            Takes a potential, and returns numbers or a Quantity with its members along the first axis, as
            the potential's own methods do. It is called twice.

        Returns
        -------
        dict
            `value`, `lo`, `hi`, `sys` and `budget`, as in `summary`: numbers, or arrays of one shape.

        Examples
        --------
        >>> ratio = ensemble.measure(lambda p: p.surface_density(7.5, 1.1) / p.surface_density(8.5, 1.1))
        >>> print(1 < ratio["value"] < 2, ratio["lo"] < ratio["hi"], ratio["sys"] > 0)
        True True True
        """
        if not callable(function):
            raise UserError(f"measure takes a function, as in lambda p: p.v_circ(8.0), not {function!r:.60}.")
        errors = self._measurement.errors
        _emit_warnings(_get_mass_warnings(self._measurement))
        members, unit = _call_user_function(function, self._to_public_potential(errors.potential))
        # The first call has issued any warning of extrapolation, so the second does not.
        frame = self._solution.frame
        gradient = errors.differentiate(lambda p: _call_user_function(function, replace(p, frame=frame))[0])
        estimate = errors.estimate(members, gradient)

        def attach_unit(values: Array) -> Any:
            values = values if np.ndim(values) else values.item()
            return values if unit is None else values * unit

        result = {key: attach_unit(getattr(estimate, key)) for key in ("value", "lo", "hi", "sys")}
        return result | {"budget": {source: attach_unit(error) for source, error in estimate.budget.items()}}

    def log_likelihood(self, galpy_potential: Any) -> float:
        """Compute the log-likelihood of a model of the Galaxy, given the measured field and all its errors.

        It evaluates the model's forces at about 18 points, so it is fast enough for emcee. The model's plane
        z = 0 is aligned with the fitted mid-plane.

        Parameters
        ----------
        galpy_potential : galpy.potential.Potential, or a list of them
            In its own `ro` and `vo`. Where those were never set, they are galpy's defaults, 8 kpc and
            220 km/s.

        Returns
        -------
        float
            ln L. Only differences between models of one ensemble have a meaning.

        Examples
        --------
        >>> fitted = ensemble.potential().to_galpy()
        >>> ensemble.log_likelihood(fitted) > ensemble.log_likelihood(1.2 * fitted)
        True
        """
        if self._likelihood is None:
            self._require_errors("log_likelihood")
            azimuth = self._solution.grid.azimuth
            self._likelihood = FieldLikelihood(self._measurement.errors, azimuth)
            hint = "A model that is fitted to these stars is unreliable for such numbers."
            _emit_warnings(_get_mass_warnings(self._measurement, hint))
        return self._likelihood(galpy_potential)

    def summary(self) -> dict[str, Any]:
        """Return the primary results with their errors, and the warnings.

        Returns
        -------
        dict
            The contents of summary.json. A quantity that the stars cannot support is None.

        Examples
        --------
        >>> speed = ensemble.summary()["v_circ"]
        >>> speed["unit"], speed["lo"] < speed["value"] < speed["hi"], speed["sys"] > 0
        ('km / s', True, True)
        """
        direct = line_of_sight.compare_direct(self._measurement, self._direct) if self._direct else None
        return build_evaluation(self._measurement, direct=direct).summary

    def report(self, folder: str | Path | None = None) -> Path:
        """Write all that ``evaluate.py`` writes: the tables, summary.json, the figures and the page.

        Parameters
        ----------
        folder : str or Path, optional
            The output directory. By default, the `out` of `load_ensemble`, or ``evaluation`` in the run.

        Returns
        -------
        pathlib.Path
            The page, report.html.

        Examples
        --------
        >>> ensemble.report("results").name
        'report.html'
        """
        out = EvaluationSettings.from_plain({"out": folder}).out
        settings = replace(self._settings, out=out or self._settings.out)
        pipeline.evaluate(self._solution, settings)
        return pipeline.get_results_directory(self._solution.run, settings) / "report.html"

    def _repr_html_(self) -> str:
        results = get_primary_results(self._measurement) | get_pattern_speed_result(self._solution)
        rows = [(label, format_with_error(quantity)) for label, quantity in results.items()]
        for warning in self._measurement.warnings:
            rows.append((f"Warning: {warning.code}", get_warning_rule(warning.code).title))
        cells = "".join(f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in rows)
        return f"<table><caption>{escape(repr(self)[1:-1])}. Value ± stat ± sys</caption>{cells}</table>"

    @cached_property
    def _measurement(self) -> Measurement:
        return measure_potential(self._solution, self._validation, self._settings)

    def _to_public_potential(self, potential: EnsemblePotential) -> EnsemblePotential:
        errors = self._measurement.errors.fitted_point_errors
        return replace(potential, frame=self._solution.frame, warn_on_extrapolation=True, total_errors=errors)

    def _require_errors(self, name: str) -> None:
        if len(self._solution.field.members) < 2:
            raise UserError(f"{name} needs at least 2 members for the statistical errors, not 1. Train 20.")


def _validate_integer(name: str, value: Any, minimum: int, maximum: int) -> int:
    value = value.item() if isinstance(value, np.generic) else value
    return validate_value(name, value, Annotated[int, Between(minimum, maximum)])


def _create_rng(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else _validate_integer("seed", seed, 0, 2**53))


def _call_user_function(function: Callable[..., Any], potential: EnsemblePotential) -> tuple[Array, Any]:
    """Call `function` and validate its result. Return the values (member, ...), and their unit or None."""
    result = function(potential)
    try:
        numbers = np.asarray(result)
    except TypeError, ValueError:  # a ragged list, or one of Quantities
        numbers = np.empty(0, object)
    if numbers.dtype.kind not in "fiu":
        raise UserError(f"The function must return one array of real numbers, not {result!r:.60}.")
    if numbers.shape[:1] != (len(potential.members),):
        raise UserError(
            f"The function returned the shape {numbers.shape} for {len(potential.members)} members. Keep the "
            "members along the first axis, and take no mean over them."
        )
    if not np.isfinite(numbers).all():
        raise UserError("The function returned values that are not finite, as from a division by zero.")
    return numbers.astype(float), getattr(result, "unit", None)


def _get_mass_warnings(measurement: Measurement, hint: str = SUPPRESSED_HINT) -> list[AnalysisWarning]:
    """Return the warnings about the mass, with `hint` on those that suppress a result."""
    suppressing = measurement.local_mass.warnings
    return [replace(w, hint=hint) if w in suppressing else w for w in measurement.mass_warnings]


def _get_extrapolation_warnings(inside: Array) -> list[AnalysisWarning]:
    count = (~inside).sum()
    summary = f"{count} of {len(inside)} points lie outside the survey, at its edge or among too few stars."
    hint = "Their accelerations and intervals are marked unreliable."
    return [AnalysisWarning("extrapolated", summary, hint)] if count else []


def _emit_warnings(analysis_warnings: list[AnalysisWarning]) -> None:
    for warning in analysis_warnings:
        warnings.warn(f"[{warning.code}] {warning.message}", stacklevel=3)
