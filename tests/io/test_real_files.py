"""Other people's files, against figures that separate code gave."""

import runpy
from pathlib import Path

import pandas as pd
import pytest
from lineages import descents

from lemjax.errors import InputError
from lemjax.io import read, summarise

ECOLI = (71, 68, 23.676, "min")
FIGURES = {
    "trackmate/Ecoli_growth_on_agar_pad.xml": ECOLI,
    "trackmate/Ecoli_growth_on_agar_pad_with_gaps.xml": ECOLI,
    "geff": ECOLI,
    "trackmate/Celegans-5pc-17timepoints.xml": (4, 2, 16, "min"),
    "trackmate/FakeTracks.xml": (2, 1, 7, "s"),
    "ctc/res_track.txt": (106, 68, 27.574, "frames"),
    "ctc/man_track.txt": (28, 1, 54, "frames"),
    "btrack/tracks.h5": (110, 44, 235.386, "frames"),
    "btrack/tracks.csv btrack/graph.json": (110, 44, 235.386, "frames"),
    "spot_tables/motile_hela.csv": (61, 23, 29.957, "frames"),
    "spot_tables/realtrace.csv": (48,),
    "spot_tables/delta_caulobacter.csv": (92,),
    "spot_tables/ilastik_au565.csv": (208,),
    "newick/dataset_20181127.nwk": (23,),
    "newick/dataset_20190409_1.nwk": (24,),
    "newick/dataset_20190409_2.nwk": (12,),
    "newick/dataset_20200304.nwk": (18,),
    "lem/discrete_1.txt": (5,),
    "lem/discrete_2.txt": (3,),
    "lem/continuous_1.txt": (7,),
    "../tables/yamauchi2022_glu37.csv": (3758, 3663, 63.260),
    "../tables/witz2019_glucose.csv": (1303, 1285, 59.223),
    "../tables/mcf10a.csv": (444, 301, 854.751),
}


@pytest.mark.parametrize("names", FIGURES)
def test_the_figures_of_a_real_file(data, names):
    summary = summarise(read(data / "trackers" / name for name in names.split()))
    found = [summary[key] for key in ("divided", "complete", "mean_duration", "time_unit")]
    assert found[: len(FIGURES[names])] == pytest.approx(FIGURES[names], abs=5e-4)


def test_real_merges_are_named_and_can_be_cut(data):
    path = data / "trackers/trackmate/Ecoli_growth_on_agar_pad_with_fusions.xml"
    with pytest.raises(InputError, match=r"spot 9065: two links .* 9232, 9257"):
        read(path)
    cut = summarise(read(path, cut_links=True))["suspects"]["cut_links"]
    assert {"9065", "9232", "9257"} < set(cut)


def test_the_moma_folder_is_the_mother_machine_table(data):
    forest = read(data / "trackers/moma", frame_interval=3, time_unit="min")
    assert descents(forest) == descents(read(data / "tables/witz2019_glucose.csv"))


def test_the_converter_rebuilds_the_colony_table(data, tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/convert_wakamoto.py"))
    assert (
        script["main"]([str(data / "wakamoto_rois/glu37"), "--out", str(tmp_path / "t.csv")]) == 0
    )
    assert "Results0020.csv" in capsys.readouterr().err
    columns = ["parent", "birth", "end", "fate", "first_seen", "movie", "rfp_mean"]
    ours, theirs = (
        read(path).to_frame().set_index("cell").sort_index()[columns]
        for path in (tmp_path / "t.csv", data / "tables/yamauchi2022_glu37.csv")
    )
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, atol=1e-3, rtol=0)
