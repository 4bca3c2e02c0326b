import re

import pytest

from elsurvey.cli import main


@pytest.mark.slow
def test_demo_prints_tables_and_writes_a_plot(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "plot.png")]) == 0
    printed = capsys.readouterr().out
    assert "income[0.5]" in printed and "nan" not in printed
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_study_prints_its_figures_beside_the_published_ones(capsys):
    assert main(["study", "unified-2", "--populations", "1", "--replications", "250", "--methods", "wald"]) == 0
    rows = re.findall(r"wald +([\d.]+) \(([\d.]+)\)", capsys.readouterr().out)
    assert [published for _, published in rows] == ["89.6", "93.5", "94.7", "93.5"]
    assert all(80 < float(coverage) < 99 for coverage, _ in rows)


def test_a_refusal_is_a_message_not_a_traceback(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "absent" / "plot.png")]) == 1
    assert "does not exist" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["study", "table-9"], ["study", "rhc-1", "--workers", "0"], []])
def test_bad_arguments_show_the_usage(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "usage:" in capsys.readouterr().err
