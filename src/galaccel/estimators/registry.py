"""The built-in estimators by name, and the one place where the `estimator` and `baselines` keys resolve."""

from galaccel.errors import UserError
from galaccel.estimators.baseline import BaselineEstimator
from galaccel.estimators.field import Estimator
from galaccel.estimators.flows import PaperEstimator, WeightedEstimator
from galaccel.estimators.jeans import JeansModel
from galaccel.estimators.moments import MomentEstimator
from galaccel.estimators.vertical_df import VerticalDFModel

ESTIMATORS: dict[str, Estimator] = {
    "weighted": WeightedEstimator(),
    "paper": PaperEstimator(),
    "moments": MomentEstimator(),
}
# These give only a_z at R0, so they are compared with the result and cannot replace it.
BASELINES = {
    "jeans": BaselineEstimator("jeans", JeansModel),
    "vertical_df": BaselineEstimator("vertical_df", VerticalDFModel),
}


def get_estimator(estimator: str | Estimator) -> Estimator:
    """Return the built-in estimator of this name, or the caller's own instance. Nothing is imported."""
    if isinstance(estimator, Estimator) and not isinstance(estimator, type | BaselineEstimator):
        return estimator
    name = estimator.name if isinstance(estimator, BaselineEstimator) else str(estimator)
    if name in BASELINES:
        raise UserError(f"estimator={name} gives only a_z at R0, and no potential. Use baselines=[{name}].")
    if name not in ESTIMATORS:
        choices = f"{', '.join(ESTIMATORS)} or an instance of a class with an estimate_field method"
        raise UserError(f"estimator must be {choices}, not {estimator!r:.80}.")
    return ESTIMATORS[name]


def get_estimator_name(estimator: Estimator) -> str:
    """Return the key of a built-in estimator, or else the import path of its class."""
    kind = type(estimator)
    names = {type(built_in): name for name, built_in in ESTIMATORS.items()}
    return names.get(kind, f"{kind.__module__}.{kind.__qualname__}")


def get_baseline(name: str) -> BaselineEstimator:
    """Return the classical estimator of this name."""
    if name not in BASELINES:
        raise UserError(f"There is no baseline {name!r}. Choose from baselines=[{','.join(BASELINES)}].")
    return BASELINES[name]
