"""Use the report in Chromium with the mouse, the keys and a finger, and listen to what it sends to the loudspeaker."""

import shutil

import numpy as np
import pytest
from scipy.signal import hilbert

from mwslc_tf.outputs.report.transcript import add_transcript
from mwslc_tf.outputs.transcript import Transcript, TranscriptTurn

WORDS = '</script><img src="y.png"> & <!-- ' + "long" * 40
# This leads whatever reaches the loudspeaker through an analyser too. `listen` returns the latest 0.17 s or so, once
# all of that has been played after the call. It goes by the audio's own clock, so a busy machine only takes longer.
TAP = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (target) {
  if (target instanceof AudioDestinationNode) {
    connect.call(this, (window.tap ??= new AnalyserNode(this.context, { fftSize: 8192 })));
  }
  return connect.call(this, target);
};
window.listen = async (waitS) => {
  const until = tap.context.currentTime + waitS;
  const isEarly = () => tap.context.currentTime < until && tap.context.state === "running";
  while (isEarly()) await new Promise((resolve) => setTimeout(resolve, 10));
  const samples = new Float32Array(tap.fftSize);
  tap.getFloatTimeDomainData(samples);
  return [samples.join(), tap.context.sampleRate];
};
"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if (program := shutil.which("chromium")) is None:
        pytest.skip("needs the program chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def open_report(browser, tone_report, tmp_path):
    """Open the page alone in a folder, as its recipient would. It must request nothing, and log no error."""
    path, requests, errors, pages = tmp_path / "sent.html", [], [], []
    turns = [
        TranscriptTurn(1, 2, 8, "Good morning."),
        TranscriptTurn(1, 21, 28, WORDS),
        TranscriptTurn(2, 24, 39, "Hi"),
    ]
    add_transcript(tone_report, Transcript({2: "<img src=x.png> & $title"}, turns), path)

    def open_page(**device):
        pages.append(page := browser.new_page(**device))
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.add_init_script(TAP)
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []


def position(page):
    return float(page.get_by_role("slider").get_attribute("aria-valuenow"))


def spot(page, share):
    """Return the point in the last lane that lies this share of the way across the visible timeline."""
    box = page.locator("#view").bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] - 25


def listen(page, wait_s=0.3):
    samples, rate = page.evaluate("listen", wait_s)
    return np.array(samples.split(","), float), rate


def pitches(page):
    """Return the frequency of each track that sounds, by its number."""
    samples, rate = listen(page)
    levels = np.abs(np.fft.rfft(samples * np.hanning(len(samples)))) / len(samples)
    hz = np.fft.rfftfreq(len(samples), 1 / rate)
    bands = {0: abs(hz - 3000) < 100, 1: abs(hz - 437) < 100, 2: abs(hz - 1500) < 500}
    return {track: hz[band][levels[band].argmax()] for track, band in bands.items() if levels[band].max() > 1e-3}


def play_from(page, time_s):
    """Click on the timeline of a page that plays, and wait until it has moved on from there."""
    page.mouse.click(*spot(page, time_s / 40))
    start = page.locator("#playhead").get_attribute("style")
    page.locator(f"#playhead:not([style='{start}'])").wait_for()


def test_the_mouse_seeks_solos_and_mutes(open_report):
    page = open_report()
    page.mouse.move(*spot(page, 0.25))
    page.mouse.down()
    assert position(page) == pytest.approx(10, abs=0.1)
    page.mouse.move(*spot(page, 0.75))
    page.mouse.up()
    assert position(page) == pytest.approx(30, abs=0.1)
    page.get_by_role("button", name="Play").click()
    for button, heard in [
        (None, {1, 2}),
        ("Mute Speaker 1", {2}),
        ("Solo Speaker 1", {1}),
        ("Listen to the original", {0}),
        ("Solo <img", {1, 2}),
    ]:
        play_from(page, 21)
        if button:
            page.get_by_role("button", name=button).click()
        assert set(pitches(page)) == heard, button
    play_from(page, 33)
    heard_s = (pitches(page)[2] - 1000) / 20
    page.get_by_role("button", name="Pause").click()
    assert 32.8 < heard_s < position(page) + 0.2
    assert pitches(page) == {}


def test_a_tone_stays_steady_from_one_clip_to_the_next(open_report):
    page = open_report()
    seam_s = float(page.locator("script[data-track='1']").nth(1).get_attribute("data-start"))
    page.keyboard.press("Space")
    play_from(page, seam_s - 0.5)
    for wait_s in [0.25, *[0.06] * 6]:
        envelope = np.abs(hilbert(listen(page, wait_s)[0]))[1000:-1000]
        assert envelope.min() > 0.85 * envelope.max() > 0.1


def test_the_keyboard_does_everything(open_report):
    page = open_report()
    for key, time_s in [("ArrowRight", 5), ("n", 20), ("ArrowLeft", 15), ("p", 0), ("Shift+ArrowRight", 40)]:
        page.keyboard.press(key)
        assert position(page) == time_s, key
    stops = []
    for _ in range(12):
        page.keyboard.press("Tab")
        stops.append(page.evaluate("document.activeElement.id || document.activeElement.tagName"))
        if stops[-1] == "timeline":
            page.keyboard.press("Home")
            assert position(page) == 0
    assert stops[3:] == ["zoom-in", "timeline", "original", "Solo-1", "Mute-1", "Solo-2", "Mute-2", "BUTTON", "SUMMARY"]
    for key in ["Shift+Tab", "ArrowDown", "Enter", "2"]:
        page.keyboard.press(key)
    assert position(page) == 21
    page.get_by_role("slider").press("Space")
    page.locator("#time", has_not_text="0:21").wait_for()
    assert set(pitches(page)) == {2}
    page.keyboard.press("Shift+Digit2")
    assert page.locator("[aria-pressed=true]").get_attribute("id") == "Mute-2"
    page.keyboard.press("End")
    assert (position(page), page.locator("#play").get_attribute("aria-label")) == (40, "Play")


def test_a_phone_shows_names_and_words_as_text_and_seeks_on_a_tap(open_report):
    page = open_report(viewport={"width": 320, "height": 640}, has_touch=True, color_scheme="dark")
    assert page.locator("#name-2").inner_text() == "<img src=x.png> & $title"
    page.touchscreen.tap(*spot(page, 0.25))
    assert position(page) == pytest.approx(10, abs=0.2)
    page.get_by_text("Hi", exact=True).tap()
    assert position(page) == 24
    assert page.locator("[aria-current] span").all_inner_texts() == [WORDS, "Hi"]
    page.get_by_text("Time-frequency masks").tap()
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    page.evaluate("scrollTo(0, 0)")
    page.get_by_role("button", name="Zoom in").tap()
    page.touchscreen.tap(*spot(page, 0.75))  # The view now shows 20 s around the playhead.
    assert position(page) == pytest.approx(29, abs=0.2)
