import doctest

import pandas as pd
import pytest
from surface import layout, of_reproduce, released

import gridmtd


@pytest.mark.slow
def test_the_paper_is_reproduced_but_for_its_known_errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(gridmtd.reproduce, globs={"gridmtd": gridmtd})
    assert doctest.DocTestRunner().run(example, clear_globs=False) == (0, 2)
    result = example.globs["result"]
    untimed = [each for each in result.findings if not each.key.startswith("time_")]
    assert {each.key for each in untimed if each.verdict == "differs"} == {
        "example_4_bus_5_branches",
        "complete_move",
        "table_2",
        "covered_and_uncovered",
        "starting_branches",
        "cost_by_ratio",
    }
    page = result.index.read_text(encoding="utf-8")
    for each in result.findings:
        assert each.reason or each.verdict != "differs"
        assert len(pd.read_csv(tmp_path / "paper" / f"{each.key}.csv"))
        assert (tmp_path / "paper" / f"{each.key}.png").exists() == (f"{each.key}.png" in page)
    assert page.count("<img") == 12
    assert list(result.to_frame("table_2").ours) == [17, 32, 49, 17]
    assert set(result.to_frame("magnitude_table").exceptions_at.sum()) == {0.88}
    costs = result.to_frame("cost_by_ratio").query("series == 'k2'").cost[::2]
    assert list(costs) == pytest.approx([5779.76, 5954.27, 6205.57, 6454.75, 6676.09], abs=0.02)
    assert '"verdict": "agrees"' in result.to_json()
    assert set(filter(of_reproduce, released())) <= set(layout("reproduce", result))
