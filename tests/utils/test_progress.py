import contextlib
import io

from drmcvx.utils.progress import show_progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_only_outermost_loop_has_bar_and_interrupt_releases_lock(monkeypatch):
    monkeypatch.setattr("drmcvx.utils.progress.DELAY", 0)
    with contextlib.redirect_stderr(Terminal()) as shown:
        with contextlib.suppress(KeyboardInterrupt):
            for _ in show_progress("ab", "first"):
                raise KeyboardInterrupt
        pairs = [a + b for a in show_progress("ab", "outer") for b in show_progress(iter("cd"), "inner")]
    assert pairs == ["ac", "ad", "bc", "bd"]
    assert ["first" in shown.getvalue(), "outer" in shown.getvalue(), "inner" in shown.getvalue()] == [
        1,
        1,
        0,
    ]


def test_short_loop_shows_no_bar():
    with contextlib.redirect_stderr(Terminal()) as shown:
        assert list(show_progress(range(3), "title")) == [0, 1, 2]
    assert not shown.getvalue()
