import base64
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

import reldsl
from reldsl.api import bound_model
from reldsl.cli.main import app
from reldsl.report import html as report
from reldsl.report.model_tables import model_tables

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
TITLE = r"</title><script>document.title = 1</script> $\frac{$ & 橋"
MAIN = f"""
model "{TITLE}"
import "a&amp;b $x$.rel" as part

# </pre><img src=x onerror="document.title = 2">
const P: kN = 4
random S: kN ~ Normal(mean=P, std=0.8)
limit g = part.R - S
require beta(g) >= 3
"""
PART = "random R: kN ~ Normal(mean=9, std=0.6)  # <style>* { display: none }</style>\n"


class Page(HTMLParser):
    """`texts` holds the text of each element, by its tag, its id and each of its classes."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.texts, self._open = [], {}, []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, attributes := dict(attrs)))
        if tag not in ("img", "meta"):
            self._open.append(([tag, f"#{attributes.get('id')}", *attributes.get("class", "").split()], []))

    def handle_data(self, data):
        for _, parts in self._open:
            parts.append(data)

    def handle_endtag(self, tag):
        keys, parts = self._open.pop()
        assert keys[0] == tag
        for key in keys:
            self.texts.setdefault(key, []).append("".join(parts))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "my model.rel").write_text(MAIN, encoding="utf-8")
    (folder / "a&amp;b $x$.rel").write_text(PART, encoding="utf-8")
    arguments = ["run", "my model.rel", "--set", "P=6.5", "--seed", "7", "--method", "form", "--report", "out.html"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "argv", ["reldsl", *arguments])
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 1
    return folder / "out.html"


@pytest.fixture(scope="module")
def page(written):
    return Page(written.read_text(encoding="utf-8"))


def test_the_verdict_comes_first(page):
    assert page.texts["h2"][0] == "Verdicts"
    assert page.texts["headline"] == ["The requirement does not hold."]
    assert page.texts["td"][:3] == ["beta(g) >= 3", "fails", "beta 2.500"]
    assert "P = 6.5 kN" in page.texts["#verdicts"][0]


def test_it_says_how_to_repeat_the_run(page, written):
    facts = dict(zip(page.texts["dt"], page.texts["dd"], strict=True))
    assert facts["Command"] == "reldsl run 'my model.rel' --set P=6.5 --seed 7 --method form --report out.html"
    assert facts["Call"] == "analyze(method='form', seed=7)"
    assert facts["Model SHA-256"] == bound_model(reldsl.load(written.parent / "my model.rel")).files.sha256
    assert reldsl.__version__ in facts["Versions"]
    assert "analyze g by form" in page.texts["#plan"][0]


def test_model_text_stays_text_and_whole(page):
    assert page.texts["title"] == page.texts["h1"] == [TITLE]
    assert page.texts["listing"] == [MAIN, PART]
    assert "a&amp;b $x$.rel, imported as part" in page.texts["h3"]
    assert "random" in page.texts["keyword"]
    assert [tag for tag, _ in page.elements if tag in ("script", "style")] == ["style"]


def test_nothing_is_fetched_and_every_picture_is_inert(page):
    assert all(own["href"].startswith("#") for _, own in page.elements if "href" in own)
    (policy,) = [own["content"] for _, own in page.elements if own.get("http-equiv") == "Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    images = [own for tag, own in page.elements if tag == "img"]
    assert [own["alt"].split(":")[0] for own in images[:2]] == ["Importances", "Limit surface"]
    for image in images:
        root = ElementTree.fromstring(base64.b64decode(image["src"].removeprefix("data:image/svg+xml;base64,")))
        assert not any(element.tag.endswith("script") for element in root.iter())


def browse(path, *arguments):
    if (
        browser := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    ) is None:
        pytest.skip("no Chromium on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --enable-logging=stderr"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={path.parent / 'profile'}", *arguments, path.as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)


def test_chromium_shows_and_prints_it_with_no_complaint(written):
    pdf = written.with_suffix(".pdf")
    shown = browse(written, "--dump-dom", f"--print-to-pdf={pdf}")
    assert "CONSOLE" not in shown.stderr
    assert Page(shown.stdout).texts["title"] == [TITLE]
    assert 2 <= len(re.findall(rb"/Type /Page\b", pdf.read_bytes())) <= 4


def test_chromium_would_refuse_a_script_that_got_in(written):
    tampered = written.with_name("tampered.html")
    html = written.read_text(encoding="utf-8")
    tampered.write_text(html.replace("<body>", "<body><script>document.title = 3</script>"), encoding="utf-8")
    shown = browse(tampered, "--dump-dom")
    assert "CONSOLE" in shown.stderr
    assert Page(shown.stdout).texts["title"] == [TITLE]


SWEEP = "analysis s = form(g) over P in [4, 7]\n"


@pytest.mark.parametrize(
    ("more", "call", "expected"),
    [
        ("require beta(h) >= 1", {}, ["Both requirements hold."]),
        ("", {"targets": "h"}, ["The requirement was not judged in this run."]),
        (SWEEP, {}, ["The requirement does not hold."]),
        (SWEEP + "analysis a = form(g)", {}, ["The requirement holds."]),
        (
            "limit u = sqrt(R / 1 [kN] - 100)\nrequire beta(u) >= 1\nanalysis a = form(g, u)",
            {},
            ["1 of 2 requirements could not be decided.", "1 of 2 results has the status “failed”."],
        ),
    ],
)
def test_the_headline_claims_only_what_was_shown(margin_text, monkeypatch, more, call, expected):
    monkeypatch.setattr(report, "_figures", lambda result: [])
    model = reldsl.loads(margin_text + more)
    found = Page(report.render_report(bound_model(model), model.run(**call), {}))
    assert found.texts["headline"] == expected
    assert ("a, u: failed: " in found.texts["#verdicts"][0]) == ("limit u" in more)


@pytest.mark.parametrize(
    ("text", "pictures"),
    [
        ("random x ~ Normal(0, 1)\nlet y = x^2\nlet z = 2", ["Distribution"]),
        ("fuzzy k ~ Triangular(2, 3, 4)\nrandom x ~ Normal(0, 1)\nlimit g = k - x", ["Membership"]),
        ("design d in [1, 9]\nminimize (d - 2)^2", ["History", "History"]),
    ],
)
def test_each_kind_of_result_gets_its_plots(text, pictures):
    model = reldsl.loads(text)
    found = Page(report.render_report(bound_model(model), model.run(), {}))
    drawn = [re.match(r"\w+", own["alt"])[0] for tag, own in found.elements if tag == "img"]
    assert drawn[: len(pictures)] == pictures


def test_the_table_of_variables_gives_units_moments_and_fractiles():
    model = reldsl.loads("""
        random u[2]: kN/m^2 ~ Uniform(0,  # a comment
            [12, 24])
        random x ~ Normal(u[1] / 1 [kPa], 1)
        const k: m = 2
    """).with_values(k=3)
    random, given = model_tables(bound_model(model), most_rows=10)
    assert random.rows == [
        ["u[1..2]", "kN/m^2", "Uniform(0, [12, 24])", "6 .. 12", "3.464 .. 6.928", "0.6 .. 1.2", "11.4 .. 22.8"],
        ["x", "", "Normal(u[1] / 1 [kPa], 1)", "-", "-", "-", "-"],
    ]
    assert given.rows == [["k", "m", "const", "2", "3", "set for this run"]]
