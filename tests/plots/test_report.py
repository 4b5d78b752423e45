"""Whole reports in each format, and the notebook's view of a model."""

import base64
import io
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from emstream import PCA, DensityClassifier, report
from emstream.plots.outline import sections
from tests.plots.names import HOSTILE, SOURCE
from tests.processes import call
from tests.references import fitted, planted, reference, with_gaps

DATA = planted(120, 16, noise=1.0)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts += [text] * bool(text.strip())

    @property
    def images(self):
        return [attributes for tag, attributes in self.tags if tag == "img"]


@pytest.fixture(scope="module")
def page(hostile):
    return Page((hostile / "page.html").read_text("utf-8"))


def test_the_page_has_every_panel(page):
    titles = [image["alt"].partition(" · ")[0] for image in page.images]
    assert titles == [
        *("Scree", "Cumulative variance", "Convergence", "Likelihood", "Component 1", "Component 2"),
        *("Mean", "Standard deviation", "Unexplained share", "Scores of 40 samples", "Most unusual samples"),
        *("Gaps by feature", "How often each feature is seen", "Gaps along the samples"),
        *("Before filling", "After filling"),
    ]
    for image in page.images:
        pixels = imread(io.BytesIO(base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))))
        assert pixels.shape[:2] == (int(image["height"]), int(image["width"]))
        edges = np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
        assert pixels.min() < edges.min() == 1, f"{image['alt']} is blank or cut off"


def test_the_page_needs_nothing_else_and_names_stay_text(page):
    links = [value for _, given in page.tags for name, value in given.items() if name in ("src", "srcset", "href")]
    assert {link[:5] for link in links} == {"data:"}
    assert not {"script", "i"} & {tag for tag, _ in page.tags}
    assert not any("url(" in text or "@import" in text for text in page.texts)
    assert {SOURCE, *HOSTILE.values()} <= set(page.texts)


def test_a_png_of_a_classifier(tmp_path):
    classifier = DensityClassifier(1).fit(DATA.reshape(-1, 4, 4), np.resize([r"$\bad{$", "遺伝子"], 120))
    pixels = imread(report(classifier, tmp_path / "report.png", DATA.reshape(-1, 4, 4)))
    assert pixels.shape[0] > pixels.shape[1] > 1000
    assert all(band.min() < 0.7 for band in np.array_split(pixels, 8))


def test_an_svg_of_hostile_names(hostile, tmp_path):
    call("report", hostile / "model.h5", "-o", tmp_path / "report.svg")
    elements = list(ElementTree.parse(tmp_path / "report.svg").iter())
    assert not any(element.tag.endswith(("script", "img")) for element in elements)
    assert sum(element.get("id", "").startswith("axes_") for element in elements) == 12


def test_a_pdf_repeats_exactly_and_replaces_only_a_report(tmp_path):
    model, out = fitted(DATA, 0, model="ppca"), tmp_path / "report.pdf"
    out.write_bytes(b"%PDF-1.4 a thesis")
    with pytest.raises(ValueError, match="overwrite"):
        report(model, out)
    report(model, out, overwrite=True)
    first = out.read_bytes()
    report(model, out)
    assert out.read_bytes() == first
    assert first.startswith(b"%PDF")
    assert b"/Count 1 " in first


@pytest.mark.parametrize(
    ("k", "options", "expected"),
    [
        (0, {"model": "ppca"}, {"Variance and fit": 0, "Features": 2}),
        (50, {}, {"Variance and fit": 2, "Components": 12, "Features": 3}),
        (1, {"model": "fa"}, {"Factors": 1, "Features": 3}),
        (0, {"model": "mppca", "clusters": 2}, {"Each cluster": 2}),
        (2, {"model": "mfa", "clusters": 2}, {"Cluster 0": 4, "Cluster 1": 4}),
    ],
)
def test_what_each_kind_of_model_shows(k, options, expected):
    images = planted(120, 64, noise=1.0).reshape(-1, 8, 8) + 30 * (np.arange(120) % 2)[:, None, None]
    found = {each.title.partition(" · ")[0]: len(each.panels) for each in sections(fitted(images, k, **options), None)}
    assert found.items() >= expected.items()


def test_the_gaps_of_the_fit_need_no_data():
    data = with_gaps(DATA, 0.1)
    *_, last = sections(fitted(data, 3), None)
    assert (last.title, last.words) == ("Gaps", f"{np.isnan(data).mean():.1%} of the fitted cells were gaps.")


def test_an_unknown_format(hostile, tmp_path):
    assert ".html, .png, .pdf or .svg" in call("report", hostile / "model.h5", "-o", tmp_path / "a.jpg", status=2).err


def test_without_the_extra_there_is_advice_and_still_a_notebook_view(hostile, tmp_path):
    code = (
        "import sys; sys.modules.update(matplotlib=None, jinja2=None); import emstream, emstream_cli.main;"
        "print(emstream.load(sys.argv[2])._repr_html_().count('<tr>')); emstream_cli.main.main()"
    )
    arguments = ["report", hostile / "model.h5", "-o", tmp_path / "a.html"]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "3\n", [])
    assert "pip install 'emstream[plot]'" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_notebook_view():
    assert PCA(12)._repr_html_() is None
    texts, values = Page(PCA(12).fit(DATA)._repr_html_()).texts, reference(DATA, 10)[0]
    errors = [float(text[2:]) for text in texts if text.startswith("±")]
    assert errors == [float(f"{value * np.sqrt(2 / 120):.3g}") for value in values]
    assert {"PCA", "120", f"{values[0]:#.6g}", "and 2 more"} <= set(texts)


def test_class_names_stay_text_in_a_notebook():
    names = list(HOSTILE)[:6]
    view = Page(DensityClassifier(1).fit(DATA, np.resize(names, 120))._repr_html_())
    assert {HOSTILE[name] for name in names} <= set(view.texts)
    assert not {"script", "img"} & {tag for tag, _ in view.tags}
