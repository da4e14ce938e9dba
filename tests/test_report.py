"""The terminal table, the plots and the page."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from jaxtomo.errors import InputError
from jaxtomo.report import pages, sections, text
from jaxtomo.report.plots import BLUE, HeatMap, Plot
from jaxtomo.report.rendering import page, summary
from jaxtomo.report.sections.model_check import residuals
from jaxtomo.results.plain import jsonable
from jaxtomo.results.result import Result
from jaxtomo.stored import load_result

STORED = load_result(Path(__file__).parent / "fixtures" / "result-format-1")
HOSTILE = "</title></svg><script>document.title='run'</script><img src=x>[red]{{7*7}}\x1b[2J\u202e\n"
SVG = "{http://www.w3.org/2000/svg}"


def changed(**keys):
    return STORED.to_dict() | keys


def row(side="both", **keys):
    entry = {"name": "f", "state": "s", "estimate": 0.99071, "identifiable": True, "bounds": [0.99071] * 2}
    entry |= {"interval": [0.98574, 0.99412], "method": "calibrated"} | keys
    return " ".join(summary(changed(observables=[entry], side=side)).splitlines()[1].split())


def hostile():
    document = json.loads(re.sub(r'"(bell|pumped|fidelity)"', lambda m: json.dumps(HOSTILE + m[1]), STORED.to_json()))
    document["warnings"].append(HOSTILE)
    document["provenance"]["source"] = document["runs"][0]["setting"] = document["readout"]["outcomes"][0] = HOSTILE
    return document


def large():
    """Ten states of eight qubits, in 500 runs on eight detectors."""
    rng, names = np.random.default_rng(0), [f"state{index}" for index in range(10)]
    vectors = rng.normal(size=(10, 256)) + 1j * rng.normal(size=(10, 256))
    run = {"known": False, "setting": "XZXZXZXZ", "expected": np.full(256, 4.0), "deviance": 250.0}
    document = changed(
        states={name: np.outer(vector, vector.conj()) / 512 for name, vector in zip(names, vectors, strict=True)},
        system={"sites": 8, "levels": 2, "qubits": True},
        span={"rank": 30000, "of": 65536},
        runs=[run | {"state": names[i % 10], "counts": rng.poisson(4, 256)} for i in range(500)],
        readout={"noise": "poisson", "edges": [[6]] * 8, "transition": np.eye(256), "parameters": {"bright": [20] * 8}},
        observables=[STORED.document["observables"][0] | {"state": name} for name in names],
    )
    arrays = {"measured": rng.random((10, 2, 256, 256)) < 0.5, "bounds": rng.normal(0.993, 0.002, (2000, 10, 2))}
    for detector in range(8):
        arrays[f"histogram_edges_{detector}"] = np.arange(121) - 0.5
        arrays[f"histograms_{detector}"] = rng.poisson(8, (500, 120))
    return jsonable(document), arrays


@pytest.mark.parametrize(
    "keys, expected",
    [
        ({}, "s f 0.9907 [0.9857, 0.9941] calibrated"),
        ({"interval": [0.8, 1.0]}, "s f 0.99 [0.80, 1.00] calibrated"),
        ({"interval": [0.990684, 0.990741]}, "s f 0.990710 [0.990684, 0.990741] calibrated"),
        ({"side": "lower", "interval": [0.98654, 1]}, "s f 0.9907 above 0.9865 calibrated"),
        ({"side": "upper", "interval": [0, 0.99354]}, "s f 0.9907 below 0.9935 calibrated"),
        ({"identifiable": False, "bounds": [0.988, 0.992]}, "s f 0.9880 to 0.9920 [0.9857, 0.9941] calibrated"),
        ({"estimate": None, "bounds": None, "interval": None, "method": None}, "s f not determined –"),
        ({"bias": -1e-7, "linear_estimate": 1.0021}, "s f 0.9907 [0.9857, 0.9941] calibrated +0.0000 1.0021"),
    ],
)
def test_table_rows(keys, expected):
    assert row(**keys) == expected


def test_ghz_figures_are_shown():
    entry = STORED.document["observables"][2] | {"phase": 0.4, "contrast": 0.98, "populations": [0.49, None]}
    assert "phase 0.400 rad, contrast 0.9800, populations 0.4900 and not determined" in summary(
        changed(observables=[entry])
    )


def test_wide_characters_keep_columns_aligned():
    assert text.columns([["状態", "x"], ["abcd", "y"]]) == ["状態  x", "abcd  y"]


def test_names_stay_text_in_the_terminal_and_in_a_notebook():
    result = Result(hostile(), {})
    assert "[red]{{7*7}}\\x1b[2J\\u202e\\n" in repr(result)
    assert all(line.isprintable() for line in repr(result).split("\n"))
    assert "&lt;script&gt;" in result._repr_html_() and "<script" not in result._repr_html_()
    assert "<table>" in result._repr_html_()


def test_the_page_puts_warnings_first_and_marks_what_is_not_determined():
    html = page(STORED.document, STORED.arrays)
    assert html.index("aliases") < html.index("<h2>Results") and STORED.document["provenance"]["input_hash"] in html
    assert sum(map(int, re.findall(r'data-marked="(\d+)"', html))) == (~STORED.arrays["measured"]).sum() > 0


def test_the_certificate_claims_only_what_holds():
    def said(**keys):
        html = page(changed(**keys), {})
        return [phrase in html for phrase in ("is not concave", "local only", "below the global maximum")]

    assert said() == [True, False, False]
    assert said(fit=STORED.document["fit"] | {"readout_certificate": "local"}) == [True, True, False]
    assert said(readout=STORED.document["readout"] | {"noise": "fixed"}) == [False, False, True]


def test_residuals_square_to_the_deviance_of_the_fit():
    for run in STORED.document["runs"]:
        found = residuals(np.array(run["counts"]), np.array(run["expected"]))
        assert (found**2).sum() == pytest.approx(run["deviance"], abs=1e-6)


def test_a_fit_that_gave_nothing_is_still_reported():
    document = json.loads(STORED.to_json(), parse_float=lambda _: None) | {"converged": False, "confidence": 0.95}
    for entry in document["observables"]:
        entry |= {"interval": None, "intervals": {"basic": None}, "method": None}
    html = page(document, {})
    assert "NOT CONVERGED" in summary(document) and "do not quote" in html and "no estimate of bell" in html
    assert not re.search(r"\b(nan|None|inf)\b", html + summary(document))


@pytest.mark.parametrize("key", ["observables", "states", "readout", "runs", "fit", "model_check", "span", "bootstrap"])
def test_a_section_steps_aside_when_its_keys_are_absent(key):
    document = changed()
    del document[key]
    assert len(page(document, STORED.arrays)) < len(page(STORED.document, STORED.arrays))
    assert summary(document) != summary(STORED.document) or key in ("states", "readout", "runs")


def test_a_large_experiment_gives_a_small_page():
    html = page(*large())
    assert len(html) < 2_000_000 and "of 500 are drawn" in html
    assert html.count("real part</title>") == 10


def test_new_files_add_a_section_and_a_kind_of_page(tmp_path, monkeypatch):
    for package, name, source in (
        (sections, "added", "ORDER = 0\nlines = lambda d: ['new line']\nsection = lambda d, a: Section('New', ['x'])"),
        (pages, "other", "TITLE = 'Other'\noverview = lambda d: ['short']\nsections = lambda d, a: []"),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.py").write_text(f"from jaxtomo.report.blocks import Section\n{source}")
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path / name)])
    assert repr(STORED).startswith("new line") and "<h2>New</h2>" in page(STORED.document, {})
    assert summary({"kind": "other"}) == "short" and "<h1>Other</h1>" in page({"kind": "other"}, {})
    with pytest.raises(InputError, match="cannot show"):
        summary({"kind": "os.path"})


def test_points_lie_at_their_ticks_on_linear_and_log_axes(tmp_path):
    plot = Plot(HOSTILE, x_log=True).points([10, 100, None, 1000], [0.2, 0.4, 0.5, 0.8], error=[0.1] * 4, label="a&b")
    plot.save(tmp_path / "plot.svg")
    root = ElementTree.parse(tmp_path / "plot.svg").getroot()
    labels = {label.text: label for label in root.iter(f"{SVG}text")}
    bars, dots = (curve.get("d") for curve in root.findall(f"{SVG}path[@stroke='{BLUE}']"))
    expected = [
        (float(labels[x].get("x")), float(labels[y].get("y")) - 4)
        for x, y in (("10", "0.2"), ("100", "0.4"), ("1000", "0.8"))
    ]
    np.testing.assert_allclose(np.array(re.findall(r"M(\S+) (\S+?)h0", dots), float), expected, atol=0.11)
    low, high = map(float, re.match(r"M\S+ (\S+?)h5m-2.5 0V(\S+?)m", bars).groups())
    assert low - high == pytest.approx(expected[0][1] - expected[1][1], abs=0.2) and "a&b" in labels


@pytest.mark.parametrize("values", [[], [None], [0, 0], [1, 1 + 1e-15], [-1e300, 1e300], [1e-30, 1], [np.inf, 2]])
@pytest.mark.parametrize("log", [False, True])
def test_degenerate_data_give_finite_coordinates(values, log):
    plot = Plot(x_log=log, y_log=log).line(values, values).points(values, values).band(values, values, values)
    assert not re.search(r"nan|inf", plot.histogram(range(len(values) + 1), values).horizontal(values).svg())


def test_a_heat_map_shows_sign_and_orientation():
    from PIL import Image

    def pixels(**keys):
        address = re.search(r"base64,([^\"]+)", HeatMap([[1, 0], [-1, None]], **keys).svg())[1]
        return np.array(Image.open(io.BytesIO(base64.b64decode(address))).convert("RGB"), int)

    (positive, zero), (negative, missing) = pixels()
    assert positive.argmax() == 2 and negative.argmax() == 0 and (zero == 255).all() and (missing < 200).all()
    np.testing.assert_array_equal(pixels(extent=(0, 1, 0, 1)), pixels()[::-1])


PROBE = """<iframe width="1060" height="800"></iframe><pre></pre><script>
const frame = document.querySelector("iframe");
frame.onload = () => {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  all("details").forEach(element => element.open = true);
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title, active: all("script, img, iframe, object").length, text: page.body.innerText,
    addresses: all("[href], [src]").map(element => (element.getAttribute("href") ?? element.src).slice(0, 5)),
    plots: all("svg").map(element => element.getBoundingClientRect().height),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth});
};
frame.src = "report.html";
</script>"""


def test_in_chromium_the_page_draws_and_hostile_names_stay_text(tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    html = Result(hostile(), STORED.arrays).save(tmp_path).read_text()
    (tmp_path / "probe.html").write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--allow-file-access-from-files"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    command = [browser, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(unescape(re.search(r"<pre>(.+?)</pre>", dom, re.S)[1]))
    assert seen["title"] == f"Tomography report: {text.printable(HOSTILE)}" and seen["active"] == 0
    assert text.printable(HOSTILE) + "fidelity" in seen["text"] and "[0.9899, 0.9966]" in seen["text"]
    assert set(seen["addresses"]) == {"data:", "#sect"} and seen["overflow"] == 0
    assert len(seen["plots"]) == html.count("<svg") > 20 and min(seen["plots"]) > 100
