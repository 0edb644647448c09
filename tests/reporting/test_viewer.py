"""The viewer in Chromium, judged by the pixels that it draws."""

import numpy as np
import pytest

from kweave.reporting.report import write_report
from kweave.reporting.viewer import image_layer
from kweave.runs.result import Result

SHAPE = (2, 3, 5, 8, 10)


@pytest.fixture
def opened(browser, tmp_path):
    from selenium.webdriver.support.wait import WebDriverWait

    def opened(arrays, **info):
        result = Result({}, status="finished", arrays=arrays, info=info)
        browser.set_window_size(1200, 1600)
        browser.get(write_report(result, tmp_path).as_uri())
        WebDriverWait(browser, 20, 0.05).until(
            lambda b: b.find_elements("css selector", "[data-ready]")
        )
        return browser.find_elements("css selector", "#viewer canvas")

    yield opened
    assert browser.get_log("browser") == []


def colour(browser, canvas, x, y):
    script = """const [c, x, y] = arguments, pen = new OffscreenCanvas(1, 1).getContext("2d");
        pen.drawImage(c, -Math.floor(x * c.width), -Math.floor(y * c.height));
        return [...pen.getImageData(0, 0, 1, 1).data]"""
    return browser.execute_script(script, canvas, x, y)[:3]


def move(browser, name, value):
    script = "const [i, value] = arguments; i.value = value; i.checked = value; i.oninput()"
    browser.execute_script(
        script, browser.find_element("css selector", f'[data-control="{name}"]'), value
    )


def test_sliders_window_zoom_phase_and_flicker(opened, browser):
    from selenium.webdriver import ActionChains

    truth = np.random.default_rng(0).uniform(0.1, 0.9, SHAPE)
    truth[..., 0, :] = 1
    reference, image = opened({"reference": truth + 0j, "image": -0.5j * truth}, axes="btzyx")
    for name, index in (("breathing state", 1), ("frame", 2), ("slice", 3)):
        move(browser, name, index)
    expected = 255 * truth[1, 2, 3, 4, 2]
    assert colour(browser, reference, 0.25, 0.55)[0] == pytest.approx(expected, abs=2)
    assert colour(browser, image, 0.25, 0.55)[0] == pytest.approx(expected / 2, abs=2)
    move(browser, "window", 0.5), move(browser, "level", 0.25)
    assert colour(browser, image, 0.25, 0.55)[0] == pytest.approx(expected, abs=2)

    wheel = """const c = arguments[0], r = c.getBoundingClientRect();
        c.dispatchEvent(new WheelEvent("wheel", {deltaY: -1, clientX: r.left, clientY: r.top}))"""
    for _ in range(4):  # about twice, towards the first pixel of the other image
        browser.execute_script(wheel, reference)
    assert colour(browser, image, 0.5, 0.4)[0] == pytest.approx(255 * truth[1, 2, 3, 1, 2], abs=2)
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", reference)
    ActionChains(browser).drag_and_drop_by_offset(
        reference, -round(0.21 * reference.size["width"]), 0
    ).perform()
    assert colour(browser, image, 0.5, 0.4)[0] == pytest.approx(255 * truth[1, 2, 3, 1, 3], abs=2)

    move(browser, "phase", True)
    assert colour(browser, reference, 0.5, 0.5) == [47, 20, 54]
    assert colour(browser, image, 0.5, 0.5) == pytest.approx([94, 128, 185], abs=2)
    move(browser, "flicker", True)
    seen = set()
    while len(seen) < 2:
        seen.add(
            str(
                browser.execute_script(
                    "return [...document.querySelectorAll('#viewer figure')].map(f => f.hidden)"
                )
            )
        )
    assert seen == {"[True, False]", "[False, True]"}


def test_a_map_has_its_unit_and_a_voxel_its_curve(opened, browser):
    time, ktrans = np.arange(6.0), np.full((8, 10), 0.25)
    curves = time[:, None, None] * ktrans
    arrays = {"series": 1 + curves, "ktrans": ktrans, "flags": np.zeros((8, 10)), "time": time}
    arrays |= {"concentration": curves + 0.01, "concentration_fitted": curves}
    _, picture = opened(arrays, axes="tyx", maps=["ktrans"])
    picture.click()
    assert "0.25 1/min" in browser.find_elements("css selector", "#viewer figcaption")[1].text
    assert "1/min" in browser.find_elements("css selector", "#viewer .bar")[1].text
    assert len(browser.find_elements("css selector", "#viewer circle")) == 6
    assert len(browser.find_elements("css selector", "#viewer polyline")) == 1


def test_a_large_image_keeps_to_its_budget():
    image = np.broadcast_to(np.complex64(1), (4, 30, 60, 400, 400))
    layer = image_layer(Result({}, arrays={"image": image}, info={"axes": "btzyx"}), "image", 2e6)
    assert 2 * np.prod(layer["shape"]) <= 2e6 and layer["shape"][-1] >= 160
