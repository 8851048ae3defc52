"""The report in a real browser. It is skipped unless Chromium is on the path."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from jaxbd.report.page import build_report
from jaxbd.report.sections import Section
from tests.constructed import constructed, steps

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the path")
def test_the_report_fits_a_desktop_and_a_phone_and_asks_for_nothing(tmp_path):
    attrs = {"input_file": "long_name" * 12, "input_sha256": "f" * 64, "converged": 0}
    result = constructed(birth=steps(30, 0.1, 70, 0.4), death=np.full(1000, 0.05), attrs=attrs)
    wide = Section("A wide table", table=[["log_likelihood"] * 9, ["-1234.56"] * 9])
    file = tmp_path / "report.html"
    file.write_text(build_report(result, [wide]).files["report.html"], "utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        for width in 1280, 375:
            page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
            asked = []
            page.on("request", lambda request, asked=asked: asked.append(request.url))
            page.goto(file.as_uri())
            assert asked == [file.as_uri()]
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.get_by_role("alert").bounding_box()["y"] < 800
            assert page.get_by_role("heading", name="What to cite").is_visible()
            plot = page.get_by_alt_text("Rates through time")
            assert plot.evaluate("image => image.naturalWidth") > 0
            assert plot.bounding_box()["width"] > min(0.85 * width, 800)
        browser.close()
