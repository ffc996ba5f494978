"""What `test` prints and writes."""

import base64
import hashlib
import io
import json
import re
from xml.etree import ElementTree

import pytest

from tests.support import program

NAME = "<script>alert(1)</script> & {{ 7 * 7 }} $x^$ \u7089"
STATION = f"""
extends: tank
name: "{NAME}"
inputs: {{TT-101: {{unit: "<b>$^$\u2103"}}}}
scenarios:
  "{NAME}":
    duration: 1 min
    expect: [{{tag: TT-101, below: 30, description: "<img src=x>"}}, {{tag: TIC-101.mode, equals: auto}}]
  idle: {{duration: 1}}
"""


@pytest.fixture
def station(tmp_path):
    (tmp_path / "s.yaml").write_text(STATION, "utf-8")
    return tmp_path / "s.yaml"


def test_a_failure_gives_status_1_and_its_place(cli, station):
    result = cli("test", station)
    assert result.returncode == 1
    assert re.search(
        rf"FAIL  TT-101 below 30 .* at 60 s, .* too high.*\({re.escape(str(station))}:8\)", result.stdout
    )
    assert result.stdout.endswith("idle: ran, and expects nothing\n2 passed, 1 failed, in 3 scenarios\n")
    assert cli("test", station, "--scenario", "setpoint-step").returncode == 0
    assert cli("test", "tank", "--set", "tank.delay=60").returncode == 1


def test_a_terminal_that_lacks_a_letter_still_gets_the_verdicts(cli, station, monkeypatch):
    monkeypatch.setattr(
        "sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    )
    assert cli("test", station).returncode == 1
    assert b"$x^$ ?" in terminal.buffer.getvalue()


def test_nothing_to_test_is_an_error(cli, station):
    result = cli("test", station, "--scenario", "idle")
    assert result.returncode == 2
    assert "nothing to test" in result.stderr


def test_json_and_junit_agree(cli, station, tmp_path):
    data = json.loads(cli("test", station, "--json", "--junit", tmp_path / "j.xml").stdout)
    assert [[e["passed"] for e in s["expectations"]] for s in data["scenarios"]] == [
        [True],
        [False, True],
        [],
    ]
    root = ElementTree.parse(tmp_path / "j.xml").getroot()
    assert (root.get("name"), root.get("tests"), root.get("failures")) == (NAME, "4", "1")
    assert [f.get("message") for f in root.iter("failure")] == [
        data["scenarios"][1]["expectations"][0]["found"]
    ]
    assert len(list(root.iter("skipped"))) == 1


def test_the_report_stands_alone_and_shows_names_as_text(cli, station, tmp_path):
    from playwright.sync_api import sync_playwright

    chromium, path, requests = program("chromium"), tmp_path / "r.html", []
    cli("test", station, "--report", path, "--set", "TIC-101.kp=1.25")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert page.inner_text("h1") == f"Test report: {NAME}"
        assert page.locator("script").count() == 0
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
        text, picture = page.inner_text("body"), page.locator("img").nth(1).get_attribute("src")
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    for shown in (
        hashlib.sha256(station.read_bytes()).hexdigest(),
        "kp 1.25",
        "TIC-101.kp = 1.25",
        "<img src=x>",
    ):
        assert shown in text
    assert "stroke: #cf222e" in base64.b64decode(picture.partition(",")[2]).decode()  # the broken limit
