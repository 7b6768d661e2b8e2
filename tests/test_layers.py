"""Imports run one way, and each heavy library is imported by few packages."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "galaccel"
# Each may import only those before it.
LAYERS = (
    *("errors", "utils", "settings", "config", "storage.codec", "coordinates", "io", "selection", "mock"),
    *("density", "selection.validation", "models", "potential", "estimators", "equilibrium", "uncertainty"),
    *("preparation", "storage", "training", "evaluation", "reporting", "pipeline", "ensemble", "fitting"),
    *("paper", "cli", "__init__"),
)
ALLOWED_IMPORTERS = {
    "hydra": ("config.py", "cli/", "training/"),
    **dict.fromkeys(("omegaconf", "submitit"), ("config.py", "cli/")),
    "hydra._internal": ("config.py",),
    **dict.fromkeys(("joblib", "pytorch_lightning", "wandb"), ("training/",)),
    **dict.fromkeys(("matplotlib", "jinja2"), ("reporting/",)),
    **dict.fromkeys(("h5py", "pyarrow"), ("io/",)),
    "pyvo": ("io/tap.py",),
    "torch": ("models/", "training/", "storage/checkpoint.py"),
    "nflows": ("models/",),
    "emcee": ("mock/", "estimators/baseline.py"),
    "galpy": (),  # only through import_galpy, since a bare import looks online for updates
    "galaccel.utils.galpy_import": ("mock/gravity.py", "potential/galpy_export.py", "potential/extended.py"),
    "gala": ("potential/extended.py",),
}


@pytest.fixture(scope="module")
def imports():
    """(file, dotted name) of every import, in functions too."""
    pairs = []
    for path in PACKAGE.rglob("*.py"):
        file = path.relative_to(PACKAGE).as_posix()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                pairs += [(file, alias.name) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                pairs += [(file, f"{node.module}.{alias.name}") for alias in node.names]
    return pairs


def is_within(name, module):
    return f"{name}.".startswith(f"{module}.")


def get_layer_index(module):
    """Return the index of the most specific layer that contains `module`."""
    return LAYERS.index(max((layer for layer in LAYERS if is_within(module, layer)), key=len))


def test_imports_run_one_way(imports):
    backward = [
        (file, name)
        for file, name in imports
        if name.startswith("galaccel.")
        and get_layer_index(name.removeprefix("galaccel.")) > get_layer_index(file[:-3].replace("/", "."))
    ]
    assert not backward


def test_no_files_import_each_other(imports):
    """Not even in a function, for a type, or by way of others."""
    graph = {}
    for file, name in imports:
        parts = name.split(".")
        for module in ("/".join(parts[1:]) + ".py", "/".join(parts[1:-1]) + ".py"):
            if parts[0] == "galaccel" and (PACKAGE / module).is_file():
                graph.setdefault(file, set()).add(module)
    assert len(graph) > 100
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("library", ALLOWED_IMPORTERS)
def test_each_library_is_imported_only_where_allowed(library, imports):
    users = {file for file, name in imports if is_within(name, library)}
    assert not {file for file in users if not file.startswith(ALLOWED_IMPORTERS[library])}
