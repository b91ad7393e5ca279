from svs.cli.output import bars
from svs.progress import PLAIN_SECONDS


def test_without_a_terminal_news_is_printed_after_a_long_silence(capsys, monkeypatch):
    now = [0]
    monkeypatch.setattr("svs.progress.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with bars() as shown:
        for now[0], song in [(0, 1), (1, 2), (PLAIN_SECONDS + 1, 3), (3 * PLAIN_SECONDS, 3)]:
            shown.update("check", 0.9, f"song {song}")
    assert capsys.readouterr().err.splitlines() == ["check     90%  song 1", "check     90%  song 3"]
