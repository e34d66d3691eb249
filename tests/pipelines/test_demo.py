import numpy as np
import pandas as pd
import pytest
from PIL import Image

from heliobeam import Flag
from heliobeam.cli.main import main
from heliobeam.pipelines import demo
from heliobeam.simulation.scene import Scene
from tests.support.pages import Page


@pytest.mark.slow
def test_the_demo_runs_every_stage_and_comes_near_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    said, folder = capsys.readouterr(), tmp_path / "demo-output"
    assert "The input is simulated" in said.out and "warning" not in said.err
    rmse = {words[0]: float(words[-1]) for line in said.out.splitlines() if "RMSE" in (words := line.split())}
    assert rmse["assimilated"] < rmse["run"]
    assert all(Image.open(folder / name).width > 600 for name in ("map.png", "timeseries.png"))
    cards = Page(folder / "report.html").cards
    assert {
        "GHI by month",
        "GHI repair",
        "Downscaling",
        "Assimilation",
        "The latest forecast",
        "The clouds' motion",
        "Skill by lead",
        "Pixels and their dynamic range",
    } <= set(cards)
    assert len(cards["GHI errors"]) == 5 and "Input set aside" not in cards

    rows = pd.read_parquet(folder / "hourly").sort_values(["time", "latitude", "longitude"])
    hours = np.arange(demo.SCENE.start, demo.SCENE.end)
    ghi = rows.ghi.to_numpy().reshape(hours.size, -1)[:, ::20]
    cells = rows[rows.time == rows.time.min()][::20]
    truth = demo.SCENE.hourly(hours, cells.latitude.to_numpy(), cells.longitude.to_numpy())
    error, blind = (np.sqrt(np.mean((values - truth.ghi) ** 2)) for values in (ghi, truth.ghi_clear))
    assert error < blind / 3 and (rows["flags"] & Flag.SNOW.value).any()


def test_it_can_be_repeated_and_leaves_other_files_alone(tmp_path, monkeypatch):
    """On a short scene, up to the first stage."""

    def stop(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(demo, "SCENE", Scene(days=1))
    monkeypatch.setattr(demo, "run", stop)
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["demo", "--output", str(tmp_path)]) == 1
    (tmp_path / "manifest.json").write_text("of an older version")
    assert main(["demo", "--output", str(tmp_path)]) == 1
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "manifest.json").exists()
    assert len(list((tmp_path / "input" / "abi").iterdir())) == demo.SCENE.scan_times().size


def test_it_never_replaces_what_it_did_not_make(tmp_path, capsys):
    (tmp_path / "input").mkdir()
    (tmp_path / "input" / "mine.csv").write_text("mine")
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "mine.csv: was not made by the demo" in capsys.readouterr().err
    assert [path.name for path in tmp_path.rglob("*")] == ["input", "mine.csv"]
