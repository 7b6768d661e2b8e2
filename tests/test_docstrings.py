"""Every call of docs/api.md has a complete numpydoc docstring, and its example runs."""

import doctest
import inspect
import re
import shutil
from pathlib import Path
from pkgutil import resolve_name

import pytest
from numpydoc.docscrape import NumpyDocString

import galaccel
from galaccel.mock.settings import MockSettings
from galaccel.mock.survey import write_mock

REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def list_public_objects():
    """Each function alone, and each class followed by the methods that the reference shows."""
    groups = {name: [getattr(galaccel, name)] for name in galaccel.__all__}
    for path, has_members, listed in re.findall(r"autoclass:: ([\w.]+).*(\n +:members:(.*))?", REFERENCE):
        kind = resolve_name(path)
        names = re.findall(r"\w+", listed) or [n for n in vars(kind) if has_members and not n.startswith("_")]
        groups[kind.__name__] = [kind, *(getattr(kind, name) for name in names)]
    return groups


GROUPS = list_public_objects()
CALLS = [call for group in GROUPS.values() for call in group if inspect.isfunction(call)]


def list_missing_sections(call):
    text, signature = NumpyDocString(inspect.getdoc(call) or ""), inspect.signature(call)
    described = {name for entry in text["Parameters"] if entry.desc for name in entry.name.split(", ")}
    missing = sorted(described ^ (signature.parameters.keys() - {"self"}))
    return missing + [section for section in ("Summary", "Returns", "Examples") if not any(text[section])]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_a_public_call_gives_its_parameters_returns_and_an_example(call):
    assert not list_missing_sections(call)


def test_a_bare_docstring_is_noticed():
    assert list_missing_sections(write_mock) == ["cache", "on_sky", "path", "settings", "Returns", "Examples"]
    assert {"fit", "Ensemble.acceleration", "Truth.v_circ"} <= {call.__qualname__ for call in CALLS}


@pytest.fixture(scope="module")
def example_directory(tmp_path_factory, tiny_run, shared_directory):
    directory = tmp_path_factory.mktemp("examples")
    shutil.copytree(tiny_run, directory / "outputs" / "demo")
    write_mock(
        MockSettings.from_plain({"n_stars": 2000}), directory / "gaia.fits", shared_directory / "cache"
    )
    return directory


@pytest.fixture(scope="module")
def ensemble(example_directory):
    return galaccel.load_ensemble(example_directory / "outputs" / "demo")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", GROUPS)
def test_the_examples_run(name, example_directory, ensemble, monkeypatch):
    """A method's example goes on from that of its class, as on the page."""
    monkeypatch.chdir(example_directory)
    names = {"galaccel": galaccel, "ensemble": ensemble, name: GROUPS[name][0]}
    text = "\n\n".join(inspect.getdoc(documented) or "" for documented in GROUPS[name])
    examples, report = doctest.DocTestParser().get_doctest(text, names, name, None, None), []
    assert not doctest.DocTestRunner(verbose=False).run(examples, out=report.append).failed, "".join(report)
