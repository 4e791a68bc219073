"""The note that forms are being compiled."""

import logging
import time

from fdrom.assembly.compile_notice import CompilerNotice


def test_it_comes_once_after_the_usual_patience(caplog):
    caplog.set_level(logging.INFO, "fdrom")
    notice = CompilerNotice(is_wanted=True)
    with notice.waiting():
        pass
    assert not caplog.messages
    for seconds in (1.5, 1.5, 0.1):
        with notice.waiting():
            time.sleep(seconds)
    assert caplog.text.count("Compiling forms") == 1
