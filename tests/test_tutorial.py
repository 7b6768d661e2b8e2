"""The tutorials run as they are written, and find their mock's gravity."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

CHECKS = """
np.testing.assert_allclose(rotation["v_circ"], truth.v_circ(rotation["R"]), rtol=0.04)
high = vertical[vertical["z"] > 0.45]
assert len(high) > 2
np.testing.assert_allclose(high["surface_density"], truth.surface_density(R0, high["z"]), rtol=0.25)
assert np.ptp(orbit.E(times)) < 1e-4 * abs(orbit.E())
"""
INFERENCE_CHECKS = """
assert (abs(chain.mean(0) - [1, 0.0075, 0]) < [0.15, 0.003, 8]).all(), chain.mean(0)
assert (abs(chain.mean(0) - [1, 0.0075, 0]) < 3 * chain.std(0)).all(), chain.std(0)
true = truth.acceleration(8, z)
np.testing.assert_allclose(tilt["value"], np.degrees(np.arctan(true.a_z / true.a_R)), rtol=0.15)
assert (expected - tilt["value"] > 2 * total)[3:].all()
along_the_rotation = -(220 / 8) ** 2 * 0.5 * u.km**2 / u.s**2 / u.kpc
assert abs(table["a_los"][1] / along_the_rotation - 1) < 0.08
"""


def test_the_tutorials_run(tmp_path, monkeypatch):
    """The second opens the first one's run. One kernel serves both, which spares its imports."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # none of the user's profiles or kernels
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.v4.new_notebook()
    for name, checks in [("tutorial", CHECKS), ("tutorial_inference", INFERENCE_CHECKS)]:
        notebook.cells += nbformat.read(Path(__file__).parents[1] / "docs" / f"{name}.ipynb", 4).cells
        notebook.cells.append(nbformat.v4.new_code_cell(checks))
    NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
