"""The progress bar."""

import re

from daskwfcm.engine import progress


def test_a_bar_that_began_midway_has_no_negative_rate_in_the_next_stage(capsys):
    with progress.Progress(False) as bar:
        bar.stage("First", 9)
        bar.advance(5)
        bar._show = True
        bar.advance()
        bar.stage("Second", 4)
    shown = capsys.readouterr().err
    assert "6/9" in shown and "0/4" in shown
    assert not re.search(r"-\d", shown)
