"""Progress is told also when nothing happens, with an estimate where there is a count."""

import threading
import time

import pytest

from carbonplan.routes import progress


def test_silence_is_broken(monkeypatch):
    monkeypatch.setattr(progress, "SILENCE", 0.01)
    heard = threading.Event()
    with progress.ProgressReporter(lambda _: heard.set(), time.time()).repeating():
        assert heard.wait(30)


def test_the_estimate_goes_by_the_pace_so_far(monkeypatch):
    now, heard = [0.0], []
    monkeypatch.setattr(time, "time", lambda: now[0])
    speaker = progress.ProgressReporter(heard.append, 0.0)
    speaker.step("windows", 0, 10)
    now[0] = 6.0
    speaker.step("windows", 2, 10)
    assert [each.remaining for each in heard] == [None, pytest.approx(24)]


def test_a_slow_first_window_is_not_taken_for_the_pace(monkeypatch):
    now, heard = [0.0], []
    monkeypatch.setattr(time, "time", lambda: now[0])
    speaker = progress.ProgressReporter(heard.append, 0.0)
    for done in range(1, 12):
        now[0] = 7.0 + done / 10
        speaker.step("round 1", done, 100)
    assert [each.remaining for each in heard] == [None] * 10 + [pytest.approx(8.9)]
