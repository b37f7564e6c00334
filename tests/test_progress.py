"""The line that shows long work. Patience is set to zero or to for ever, so nothing is timed."""

import threading

import numpy as np
import pytest

import spcore as sp
from spcore import _progress
from spcore._progress import Search, Stage, progress_bar
from spcore.inference import maximize


@pytest.fixture
def line(monkeypatch, capsys):
    """Draws as the watcher would once its patience is spent, and returns what was written."""
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.delenv("SPCORE_PROGRESS", raising=False)

    def draw():
        _progress._watcher.works[threading.get_ident()].draw()
        return capsys.readouterr().err.rpartition("\r")[2].strip()

    return draw


@pytest.mark.parametrize(
    ("setting", "patience", "shown"),
    [(True, 1e9, True), (None, 1e9, False), (None, 0, True), (False, 0, False)],
)
def test_a_bar_shows_only_when_wanted(setting, patience, shown, line, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    lines = [line() for _ in progress_bar(range(4), setting, label="Work {0}")]
    assert lines[3].startswith("Work {0}  75%") == shown
    assert any(lines) == shown


def test_the_environment_hides_what_was_not_asked_for(line, monkeypatch):
    monkeypatch.setenv("SPCORE_PROGRESS", "0")
    assert [line() for _ in progress_bar([1], label="Work")] == [""]
    assert "Work" in next(line() for _ in progress_bar([1], True, label="Work"))


def test_the_bar_is_that_of_the_outermost_loop_with_many_steps(line):
    with Stage("fit"), Stage("blocks", total=2), Stage("draws", total=10) as draws:
        draws.done = 4
        with Search(1e-8), Stage("factorizing"):
            shown = line()
    assert shown.startswith("fit: draws  40%")
    assert "4/10" in shown
    assert "factorizing" in shown


def test_a_search_counts_its_digits_and_never_goes_back():
    search, shares = Search(1e-8), []
    for error in (1.0, 1e-2, 1.0, np.nan, 1e-6, 0.0):
        search.reach(error)
        shares.append(search.measure()[0])
    assert shares == pytest.approx([0, 0.25, 0.25, 0.25, 0.75, 1])


def test_an_optimiser_reports_its_steps(line):
    lines = []

    def objective(x):
        lines.append(line())
        return x[0] - np.exp(x[0]), 1 - np.exp(x), -np.exp(x)[None]

    maximize(objective, [2.0])
    shares = [int(text.partition("%")[0].split()[-1]) for text in lines]
    assert shares == sorted(shares)
    assert shares[0] == 0 < 30 < shares[-1]


def test_the_watcher_draws_while_a_call_is_busy_and_then_erases(line, monkeypatch, capsys):
    drawn, draw = threading.Event(), _progress._Work.draw

    def note(work):
        draw(work)
        drawn.set()

    def slow(x):
        drawn.clear()
        assert drawn.wait(60)
        return x

    monkeypatch.setattr(_progress._Work, "draw", note)
    sp.SARAR("y ~ slow(x)", {"y": [1.0, 3, 2, 5], "x": [1.0, 2, 4, 8]})
    written = capsys.readouterr().err
    assert "SARAR [0:" in written
    assert written.endswith(" \r")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_an_error_leaves_no_stage_open(error):
    unfinished = progress_bar(range(3))
    with pytest.raises(error), Stage("fit"):
        next(unfinished)
        raise error
    assert threading.get_ident() not in _progress._watcher.works
    assert list(unfinished) == [1, 2]


def test_work_inside_a_quiet_simulation_is_quiet(line):
    def task(rng):
        with Stage("fit", progress=True):
            return len(line())

    assert not sp.monte_carlo(task, 2, progress=False).values.any()


@pytest.mark.parametrize("name", [name for name in sp.__all__ if name[0].isupper()])
def test_every_public_class_is_staged(name):
    owner = getattr(sp, name)
    method = owner.knn if name == "Weights" else owner.fit
    assert method.__code__.co_filename == _progress.__file__
