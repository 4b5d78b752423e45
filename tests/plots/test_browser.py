"""The page in a real browser, from a file, on a desktop's screen and on a phone's."""

import json
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from tests.plots.names import HOSTILE, SOURCE

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# The page allows no script of its own, so another page frames it and measures it.
FRAMES = """<!doctype html><meta charset="utf-8">
<iframe src="page.html" width="1280" height="800"></iframe><iframe src="page.html" width="390" height="800"></iframe>
<script>
const measure = ({contentDocument: page, contentWindow: view}) => ({
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  images: [...page.images].map(image => [image.naturalWidth, image.getBoundingClientRect().left, image.width]),
  heading: page.querySelector("h1").textContent,
  names: [...page.querySelectorAll(".ranking th")].map(cell => cell.textContent),
  scripts: page.scripts.length,
  fetched: view.performance.getEntriesByType("resource").length,
});
const screens = [...document.querySelectorAll("iframe")];
onload = () => document.title = encodeURIComponent(JSON.stringify(screens.map(measure)));
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_wide_and_narrow(hostile, tmp_path):
    (hostile / "frames.html").write_text(FRAMES)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars", "--allow-file-access-from-files"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [
        BROWSER,
        *flags,
        *offline,
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
        (hostile / "frames.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    wide, narrow = json.loads(unquote(re.search(r"<title>(.*?)</title>", dom)[1]))
    for seen in (wide, narrow):
        assert (seen["overflow"], seen["scripts"], seen["fetched"], seen["heading"]) == (0, 0, 0, SOURCE)
        assert set(seen["names"]) == set(HOSTILE.values())
        assert len(seen["images"]) == 13
        assert all(pixels > width > 350 for pixels, _, width in seen["images"])
    assert len({left for _, left, _ in wide["images"]}) > 2
    assert len({left for _, left, _ in narrow["images"]}) == 1
