import json
import shutil

import numpy as np
import pytest
from astropy.table import QTable

from galaccel.cli.evaluate import main
from galaccel.ensemble import Ensemble
from galaccel.evaluation.solution import solve_run
from galaccel.storage.run import Run


def test_points_and_baselines_then_a_plain_evaluation(tiny_run, tmp_path, capsys):
    run = shutil.copytree(tiny_run, tmp_path / "my run (2)")
    points = tmp_path / "points (1).csv"
    points.write_text("name;z [pc];R\nb;600;8,3\na;-300;7,7\nfar;0;15\n")
    main([f"run={run}", f"points={points}", "baselines=[jeans]"])
    out = run / "evaluation"
    table = QTable.read(out / "accelerations.ecsv")
    expected = Ensemble(solve_run(Run(run))).acceleration([8.3, 7.7, 15], [0.6, -0.3, 0])
    assert table.colnames[:9] == "R z a_R a_z a_R_lo a_R_hi a_z_lo a_z_hi reliable".split()  # noqa: SIM905
    np.testing.assert_allclose(table["a_z"].value, expected["a_z"].value, rtol=1e-4)
    assert not table["reliable"][2]
    assert QTable.read(out / "baselines.ecsv").colnames == ["z", "a_z_jeans", "a_z_jeans_lo", "a_z_jeans_hi"]
    assert "WARNING [few_members]" in capsys.readouterr().out

    (out / "notes.txt").write_text("mine")
    main([f"run={run}"])
    assert (out / "notes.txt").exists() and not list(out.rglob("baselines.*"))
    spiral = QTable.read(out / "spiral.ecsv")
    assert spiral.colnames[:5] == ["L_z", "amplitude", "amplitude_error", "phase", "phase_error"]
    assert spiral["detected"].sum() <= 2
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["members"], summary["stars"], summary["R0"]) == (4, 20000, 8)
    assert summary["v_circ"]["value"] == pytest.approx(220, rel=0.03)


@pytest.mark.parametrize(
    ("override", "content", "cause"),
    [
        ("estimator=best", "", "weighted, paper, moments"),
        ("estimator=absent.Estimator", "", "absent.Estimator cannot be instantiated"),
        ("estimator={node_count:3}", "", "estimator must be"),
        ("estimator=collections.Counter", "", "estimate_field"),
        ("baselines=[jean]", "", "no baseline 'jean'"),
        ("pattern_speed=40", "", "axisymmetric=false"),
        ("pattern_speed=fit", "", "axisymmetric=false"),
        ("pattern_speed=fast", "", "must be fit, or a number"),
        ("pionts=x", "", "pionts"),
        ("points=absent.csv", "", "No such file"),
        ("points=p.csv", "R,x\n8,1\n", "R and z"),
        ("points=p.csv", "R,z\n8,0.1\n8100,300\n", "Row 2"),
        ("run=.", "", "is not a run"),
    ],
)
def test_bad_input_gets_one_line(tiny_run, tmp_path, monkeypatch, capsys, override, content, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(SystemExit, match="1"):
        main([f"run={tiny_run}", "out=results", override])
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "results").exists()
