import io
import sys
import threading

import pytest

from bellmanjax._tracing import notice
from bellmanjax._tracing.compiled import compiled


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.written.set()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(notice, "_PATIENCE", 0)


def test_only_a_first_call_says_that_it_compiles_and_then_erases_the_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())

    @compiled
    def slow(x):
        assert terminal.written.wait(60)
        return x + 1

    assert (slow(1.0), slow(2.0)) == (2, 3)
    _, line, blank, end = terminal.getvalue().split("\r")
    assert line.startswith("Compiling")
    assert (blank, end) == (" " * len(line), "")


def test_a_log_file_gets_no_notice(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    assert compiled(lambda x: x + 1)(1.0) == 2
    assert not log.getvalue()
