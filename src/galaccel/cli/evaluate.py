"""galaccel-evaluate: from a run directory to tables, a summary and a report."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import hydra
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig

from galaccel import pipeline
from galaccel.cli.entry import exit_on_user_error, run_command
from galaccel.config import resolve_config
from galaccel.errors import AnalysisWarning, UserError
from galaccel.models.settings import import_object
from galaccel.settings import get_conf_directory
from galaccel.storage.run import Run
from galaccel.uncertainty.warning_policy import get_warning_rule

if TYPE_CHECKING:
    from galaccel.evaluation.tables import Evaluation

LINE_WIDTH = 110
MAX_WARNING_LINE_COUNT = 3


@hydra.main(config_path=str(get_conf_directory()), config_name="evaluate", version_base="1.3")
@exit_on_user_error()
def evaluate_run(config: DictConfig) -> None:
    """Evaluate `config.run`."""
    evaluate(resolve_config(config))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of the command line."""
    run_command(evaluate_run, "evaluate", arguments)


def evaluate(config: dict[str, Any]) -> Evaluation:
    """Evaluate a run with the resolved keys of conf/evaluate.yaml, and print the primary results."""
    class_path = config.pop("model_class", None)
    model_class = class_path and import_object(str(class_path), "model_class")
    run = Run(str(config["run"]), model_class)  # rejects a bad path before the slow imports

    from galaccel.evaluation.settings import EvaluationSettings

    keys = {key: config[key] for key in config if key != "run"}
    settings = EvaluationSettings.from_plain(
        keys | {"estimator": _instantiate_estimator(keys.get("estimator"))}
    )
    evaluation = pipeline.evaluate(run, settings)
    print("\n".join(_format_results(evaluation)))
    print(f"Report: {pipeline.get_results_directory(run, settings) / 'report.html'}")
    return evaluation


def _instantiate_estimator(choice: Any) -> Any:
    """Instantiate a dotted import path, or a mapping with `_target_`. A built-in name passes through."""
    if isinstance(choice, str) and "." in choice:
        choice = {"_target_": choice}
    if not isinstance(choice, dict):
        return choice
    try:
        return instantiate(choice, _convert_="all")
    except InstantiationException as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise UserError(f"estimator={choice['_target_']} cannot be instantiated: {cause}") from error


def _format_results(evaluation: Evaluation) -> list[str]:
    """Format the lines that the terminal shows."""
    from galaccel.evaluation.summary import PRIMARY_LABELS, ScalarResult, get_pattern_speed_result
    from galaccel.reporting.text import format_uncorrected_value, format_with_error

    summary = evaluation.summary
    reliable = evaluation.accelerations["reliable"]
    stars = f"{summary['stars']:,} stars"
    if summary["tracers"] > 1:
        stars += f" in {summary['tracers']} tracers"
    results = evaluation.primary_results | get_pattern_speed_result(evaluation.solution)
    rows = {label: format_with_error(quantity) for label, quantity in results.items()}
    if evaluation.measurement.uncorrected:
        values = (
            format_uncorrected_value(ScalarResult.from_dict(summary[key])) or "–" for key in PRIMARY_LABELS
        )
        rows["The four, uncorrected"] = "; ".join(values)
    rows["Reliable accelerations"] = f"{reliable.sum()} of {len(reliable)} points"
    rows["Test of equilibrium"] = evaluation.validation.equilibrium.outcome
    if evaluation.direct:
        rows["Direct measurements"] = evaluation.direct.description
    if score := evaluation.score:
        rows["Error against the mock"] = (
            f"a_R {score.a_R_rms:.2f}% rms; a_z {score.a_z_median:.2f}% median, {score.a_z_rms:.2f}% rms"
        )
    lines = [
        f"{evaluation.solution.run.name}: {stars}, {summary['members']} members, R0 = {summary['R0']:g} kpc. "
        "Value ± statistical ± systematic, at 68%.",
        *(f"  {label:<32}{text}" for label, text in rows.items()),
        *(line for warning in evaluation.warnings for line in format_warning(warning)),
    ]
    return [line.replace("☉", "sun") for line in lines]  # not every terminal has the sign


def format_warning(warning: AnalysisWarning) -> list[str]:
    """Wrap `warning` for the terminal. A long one loses its details, then its summary, but not its hint."""
    more = "More in the report."
    versions = [[warning.message]]
    versions += [
        [warning.summary, *warning.details[:detail_count], warning.hint, more]
        for detail_count in reversed(range(len(warning.details)))
    ]
    if warning.hint:
        versions.append([f"{get_warning_rule(warning.code).title}.", warning.hint, more])
    for sentences in versions:
        text = " ".join(filter(None, [f"WARNING [{warning.code}]", *sentences]))
        if len(textwrap.wrap(text, LINE_WIDTH, subsequent_indent="    ")) <= MAX_WARNING_LINE_COUNT:
            break
    return textwrap.wrap(
        text, LINE_WIDTH, subsequent_indent="    ", max_lines=MAX_WARNING_LINE_COUNT, placeholder=" ..."
    )
