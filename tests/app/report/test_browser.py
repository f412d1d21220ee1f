"""The report in Chromium, opened as a file, with no network."""

import io
import json
import os
import shutil

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select, WebDriverWait

from app import load_case, run_case
from app.output.plotting import Plot
from app.report.page import write_report
from app.report.scenes import Scenes
from problems.toolkit.case.result import Grid, Result
from tests.app.support import seamflow
from tests.app.test_fields import REPORT, box, field
from tests.app.test_main_job import CASE, FORMAT_1

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND",
    "--enable-unsafe-swiftshader", "--window-size=1100,1400",
]  # fmt: skip
MARKUP = """</script><!--<img src=x onerror="document.title='ran'"><a href="x">{{ 7 }}%{x} &amp; é</a>"""


class Page:
    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def open(self, path):
        self.driver.get(path.as_uri())
        self.wait()

    def wait(self, condition="true"):
        script = f"return document.getElementById('fields').ariaBusy == 'false' && {condition}"
        WebDriverWait(self.driver, 60, 0.05).until(lambda _: self.run(script))

    def choose(self, **choices):
        for name, text in choices.items():
            Select(self[name]).select_by_visible_text(text)
            self.run("arguments[0].dispatchEvent(new Event('input', {bubbles: true}))", self[name])
        self.wait()

    def press(self, name, keys):
        self[name].send_keys(keys)
        self.wait()

    def numbers(self, expression):
        script = f"return JSON.stringify(Array.from({expression}))"
        return np.array(json.loads(self.run(script)), dtype=float)

    def image(self):
        """x, y and the value, at some pixels of the flat view."""
        x0, dx, y0, dy = self.numbers("['x0', 'dx', 'y0', 'dy'].map(key => view.data[0][key])")
        z = self.numbers("view.data[0].z.filter((_, i) => i % 9 == 0).map(row => Array.from(row))")
        return *np.meshgrid(x0 + dx * np.arange(z.shape[1]), y0 + 9 * dy * np.arange(len(z))), z

    def pixels(self):
        return np.array(Image.open(io.BytesIO(self["view"].screenshot_as_png)).convert("RGB"), dtype=int)


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    browser, program = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and program):
        pytest.skip("needs chromium and chromedriver, which scripts/test installs on Debian")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in [*FLAGS, *as_root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(program)) as driver:
        yield driver


@pytest.fixture
def page(driver):
    """A script's error is logged, and so is a request, since the page's policy refuses every one."""
    yield Page(driver)
    assert driver.get_log("browser") == []
    assert driver.execute_script("return performance.getEntriesByType('resource').length") == 0


def report_of(folder, grid, plots=(), **keys):
    scenes = Scenes(1)
    for time, fields in grid.frames():
        scenes.record("solution", grid, time, fields)
    summary = json.loads((FORMAT_1 / "summary.json").read_text()) | keys
    result = Result(unknowns=1, solver=REPORT, quantities={}, grids={})
    write_report(folder / "report.html", summary, result, scenes.data(), list(plots))
    return folder / "report.html"


def test_the_channel_shows_its_numbers_its_exact_fields_and_more_when_zoomed(page, tmp_path):
    line = "lines.along={start=[0, 5e-4], end=[2e-3, 5e-4]}"
    assert seamflow(*CASE, "--set", line, "--out", tmp_path / "run").returncode == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert "report.html" in summary["files"]
    page.open((tmp_path / "run/report.html").rename(tmp_path / "sent alone.html"))
    assert f"{summary['flux']['outlet']:.6g}" in page["results"].text
    (tmp_path / "shown.toml").write_text(page["case"].text.removeprefix("Case"))
    assert load_case("darcy_stokes", tmp_path / "shown.toml").model_dump(mode="json") == summary["settings"]
    curve = "document.querySelectorAll('.plot')[1].data[0]"
    assert page.numbers(f"{curve}.y") == pytest.approx(0.5 - 250 * page.numbers(f"{curve}.x"), abs=1e-7)
    assert not page.driver.find_elements("css selector", "[data-title*='Share' i], [data-title*='cloud' i]")

    # The bed's flow is a millionth of the channel's. With the fluid hidden, it is what the colours show.
    page["regions"].find_element("xpath", ".//label[1]").click()
    page.wait()
    x, y, speed = page.image()
    assert np.array_equal(np.isfinite(speed), y < 0)
    assert speed[y < 0] == pytest.approx(2.5e-7, rel=1e-4)
    assert page.run("return view.layout.coloraxis.cmax") < 3e-7

    page["regions"].find_element("xpath", ".//label[1]").click()
    page.choose(field="pressure", axis="y")
    page.press("position", Keys.HOME)
    along = page.numbers("profile.data[0].x")
    assert np.allclose(page.numbers("profile.data[0].y"), 0.5 - 250 * along, atol=1e-6, equal_nan=True)
    drag = (
        ActionChains(page.driver).click_and_hold(page["view"]).move_by_offset(30, 30).move_by_offset(30, 30)
    )
    drag.release().perform()
    page.wait(f"view.data[0].dx < {(x[0, 1] - x[0, 0]) / 2}")
    x, _, pressure = page.image()
    assert np.nanmax(abs(pressure - (0.5 - 250 * x))) < 1e-6

    page.choose(field="interface: multiplier")
    assert page.numbers("view.data[1].customdata") == pytest.approx(
        0.5 - 250 * page.numbers("view.data[1].x"), abs=1e-6
    )


def test_a_solid_turns_zooms_and_is_sliced_at_each_time(page, tmp_path):
    domain = box("tetrahedron", 3)

    def exact(x, time):
        return time * (x[0] + 2 * x[1] - 3 * x[2])

    def frames():
        for time in (1.0, 2.0, 5.0):
            yield time, {"u": field(domain, ("Lagrange", 1), lambda x, time=time: exact(x, time))}

    def drawn():
        x = np.array([page.numbers(f"view.data[0].{axis}") for axis in "xyz"])
        sides = np.diff(x.T.reshape(-1, 3, 3), axis=1)
        area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
        return x, page.numbers("view.data[0].intensity"), area

    page.open(report_of(tmp_path, Grid(mesh=domain, frames=frames)))
    page.choose(axis="none")
    x, values, area = drawn()
    assert area == pytest.approx(10) and np.allclose(values, exact(x, 5), atol=1e-5)
    page.choose(axis="x")
    page.press("step", Keys.LEFT)
    x, values, area = drawn()
    assert (page["time"].text, page["place"].text) == ("2", "1")
    assert area == pytest.approx(6) and np.allclose(values, exact(x, 2), atol=1e-5)

    def coloured():
        return page.pixels()[:, :-120].min(axis=-1) < 220  # the palette is grey at zero

    camera = "view._fullLayout.scene._scene.getCamera().eye"
    before, eye, actions = coloured(), page.run(f"return {camera}"), ActionChains(page.driver)
    assert before.mean() > 0.05
    actions.click_and_hold(page["view"]).move_by_offset(60, 0).move_by_offset(60, 20).release().perform()
    is_turned = f"Math.hypot({camera}.x - ({eye['x']}), {camera}.y - ({eye['y']})) > 0.3"
    page.wait(is_turned)
    turned = coloured()
    assert (turned != before).mean() > 0.005
    page.press("step", Keys.LEFT)
    assert page.run(f"return {is_turned}")
    distance = f"return Math.hypot(...Object.values({camera}))"
    far = page.run(distance)

    def scrolls_nearer(_):
        """How far one turn of the wheel goes depends on the time since the last frame."""
        actions.scroll_from_origin(ScrollOrigin.from_element(page["view"]), 0, -200).perform()
        return page.run(distance) < 0.9 * far

    WebDriverWait(page.driver, 60, 0.05).until(scrolls_nearer)

    page.press("flat", Keys.SPACE)
    y, z, values = page.image()
    assert np.allclose(values, exact([1, y, z], 1), atol=1e-5)


def test_names_stay_text_warnings_come_first_and_estimates_stand_beside_their_numbers(page, tmp_path):
    domain = box("triangle")
    fields = {MARKUP: field(domain, ("Lagrange", 1), lambda x: x[0])}
    fields["region"] = field(domain, ("DG", 0), lambda x: 1.0 + (x[0] > 1))
    plot = Plot(MARKUP, MARKUP, np.arange(2.0), {MARKUP: np.ones(2), "other": np.ones(2)})
    path = report_of(
        tmp_path,
        Grid.steady(domain, fields, {1: MARKUP, 2: "other"}),
        [plot],
        settings={"description": MARKUP},
        case={"description": MARKUP},
        warnings=[MARKUP],
        boundaries={MARKUP: MARKUP, "inlet": "inflow"},
        flux={MARKUP: 1.5, "inlet": -1.5},
        error_estimate={"flux": {MARKUP: 0.0032}},
        flow={"mean_pressure": {"inlet": 7.0}, "error_estimate": {"mean_pressure": {"inlet": 0.25}}},
    )
    page.open(path)
    assert page.driver.title == MARKUP
    assert page.run("return document.querySelector('section').id") == "warnings"
    for name in ("warnings", "results", "regions", "field", "curves"):
        assert MARKUP in page[name].text
    assert "1.5 ± 0.32%\ninlet inflow -1.5\n" in page["results"].text and "7 ± 25%" in page["results"].text
    assert "error_estimate" not in page["results"].text
    page.choose(field="region")
    assert MARKUP in page["view"].text
    assert page.run("return document.querySelectorAll('img, a[href], a[*|href]').length") == 0


def test_the_report_can_be_left_out_and_says_what_it_lacks(tmp_path, monkeypatch):
    settings = load_case("transport", n=2)
    assert "report.html" in run_case("transport", settings, tmp_path)["files"]
    assert seamflow("transport", "--n", "2", "--no-report", "--out", tmp_path).returncode == 0
    assert not (tmp_path / "report.html").exists()
    monkeypatch.setattr("app.report.page.find_spec", lambda name: name != "plotly" or None)
    summary = run_case("transport", settings, tmp_path)
    assert "report.html" not in summary["files"] and "pip install plotly" in summary["warnings"][0]
