import zipfile
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

from spcore import SARAR, Panel
from spcore.exceptions import InputError
from spcore.inference import Notice, Result, compare

AWKWARD = r"<b>R&D_5%</b> $x$ \y"

FIRST = Result(
    names=("Intercept", AWKWARD, "lag_dest", "sigma2"),
    estimates=np.array([1.0, 0.22, 0.5, 2.0]),
    covariance=np.diag([1.0, 0.01, 0.01, np.nan]),
    nobs=1200,
    converged=True,
    loglik=-120.0,
    response="y_1",
    method="ml",
    cov_type="expected",
)
SECOND = replace(
    FIRST,
    names=("Intercept", "z", "error", "sigma2"),
    loglik=None,
    notices=(Notice("boundary", "On the edge."),),
)


@pytest.fixture
def maketables():
    return pytest.importorskip("maketables")


def test_rows_are_merged_in_the_usual_order():
    table = compare({"A": FIRST, "B": SECOND}, labels={"z": "Zed"}, digits=2)
    cells = table.frame.loc["estimates"]
    assert list(cells.index) == ["Intercept", AWKWARD, "Zed", "lag_dest", "error", "sigma2"]
    assert list(cells["A"]) == ["1.00\n(1.00)", "0.22**\n(0.10)", "", "0.50***\n(0.10)", "", "2.00"]
    assert list(table.frame.loc["facts", "Log-likelihood"]) == ["-120.00", ""]
    assert "B: On the edge." in str(table)
    assert str(compare(FIRST, SECOND)) == str(compare([FIRST, SECOND]))
    assert "*" not in str(compare(FIRST, stars=False))


def test_html_and_text_keep_labels_as_text(tmp_path):
    for name in ("t.html", "t.txt"):
        compare({"<i>": FIRST}).save(tmp_path / name)
    html = (tmp_path / "t.html").read_text()
    assert "<b>" not in html
    assert "<i>" not in html
    assert AWKWARD in unescape(html)
    assert AWKWARD in (tmp_path / "t.txt").read_text()


def test_latex_and_word_keep_labels_as_text(maketables, tmp_path):
    table = compare({"50% #1": FIRST, "B": SECOND})
    for name in ("t.tex", "t.docx"):
        table.save(tmp_path / name, caption="Fits")
    latex = (tmp_path / "t.tex").read_text()
    for words in (r"R\&D\_5\%", r"\$x\$ \textbackslash{}y", r"50\% \#1", r"lag\_dest", r"y\_1"):
        assert words in latex
    with zipfile.ZipFile(tmp_path / "t.docx") as word:
        assert AWKWARD in unescape(word.read("word/document.xml").decode())


def test_maketables_reads_results_through_the_plug_in(maketables):
    assert not hasattr(FIRST, "bse")
    table = maketables.ETable([FIRST, SECOND], model_stats=["N", "ll", "aic", "se_type", "r2"])
    assert table.df.loc["coef", "lag_dest"].iloc[0].split() == ["0.500***", "(0.100)"]
    assert table.df.loc["stats", "S.E. type"].iloc[0] == "expected"
    assert AWKWARD in unescape(table.make(type="gt").as_raw_html())
    assert "Log-likelihood" in maketables.ETable([FIRST]).make(type="tex")


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match="at least one"):
        compare()
    with pytest.raises(TypeError, match="not a fitted result"):
        compare(FIRST, FIRST.tidy())
    with pytest.raises(InputError, match=r"\.docx"):
        compare(FIRST).save(tmp_path / "t.pdf")


@pytest.mark.filterwarnings("ignore::spcore.exceptions.SpcoreWarning")
def test_fits_that_differ_only_in_their_specification_are_told_apart():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((60, 4)), columns=["y", "x", "q", "people"])
    data = data.assign(unit=np.arange(60) // 5, year=np.arange(60) % 5)
    panel = {"unit": "unit", "time": "year"}
    facts = compare(
        SARAR("y ~ x", data).fit(),
        SARAR("y ~ [x ~ q]", data, absorb="unit", obs_weights="people").fit(),
        Panel("y ~ [x ~ q]", data, **panel).fit(),
        Panel("y ~ x", data, effects="random", **panel).fit(),
    ).frame.loc["facts"]
    assert list(facts.loc["Method"]) == ["ols", "gs2sls", "gs2sls", "ml"]
    assert list(facts.loc["Effects"]) == ["", "", "twoway", "random"]
    assert list(facts.loc["Instruments"] != "") == [False, True, True, False]
    assert facts.loc["Observation weights", "(2)"] == "people"
    assert "unit" in facts.loc["Absorbed effects", "(2)"]
    assert "Exposure" not in facts.index
