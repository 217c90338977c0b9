import helpers

from geofpca.cli import main


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert "283 subjects" in capsys.readouterr().out


def test_fit_and_error(tmp_path, capsys):
    helpers.table().to_csv(path := tmp_path / "visits.csv")
    assert main(["fit", str(path), "--n-basis", "4", "--n-components", "2"]) == 0
    assert "2 components, 4 basis functions" in capsys.readouterr().out
    assert main(["fit", str(path), "--value", "y"]) == 1
    assert capsys.readouterr().err.startswith("geofpca: There is no column 'y'")
