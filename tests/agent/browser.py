"""For tests that look at a page. The fixture `browser` is in conftest.py."""

import re
from contextlib import contextmanager

from agent.cli.outputs import open_events
from tests.end_to_end.rig import until


def text(browser, selector="body"):
    """What a person sees of it."""
    script = "const it = document.querySelector(arguments[0]); return it?.checkVisibility() ? it.innerText : ''"
    return browser.execute_script(script, selector)


def set_width(browser, pixels):
    screen = {"width": pixels, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def url_in(log):
    return re.search(r"The live page is at (http://127\.0\.0\.1:\d+/)", log)[1]


@contextmanager
def page(capsys):
    with open_events(publish="off", web="0") as events:
        said = []
        until(lambda: said.append(capsys.readouterr().err) or "live page" in "".join(said))
        yield events, url_in("".join(said))
