import base64
import re

import numpy as np
import pytest

from pcdl.report.page import Section, write_page


@pytest.fixture
def render(tmp_path):
    def render(sections=(), settings=None, title="Run", summary=()):
        write_page(tmp_path / "report.html", title, summary, sections, settings or {})
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return render


def cells(html):
    return re.findall(r"<td[^>]*>(.*?)</td>", html)


def test_page_holds_its_images_and_links_only_to_itself(render, tmp_path):
    (tmp_path / "a.png").write_bytes(b"pixels")
    html = render([Section("Figures", "", None, [tmp_path / "a.png"])])
    assert base64.b64decode(re.search(r'base64,([^"]+)', html)[1]) == b"pixels"
    assert all(url.startswith(("data:", "#")) for url in re.findall(r'(?:src|href)="(.*?)"', html))
    assert "<script" not in html


def test_users_text_is_escaped_everywhere(render):
    text = "<i>a & b</i>"
    html = render([Section(text, text, [{text: text}], [])], {text: text}, text, [text])
    assert "<i>" not in html
    assert "&lt;i&gt;a &amp; b&lt;/i&gt;" in html


def test_table_rounds_floats_keeps_counts_and_marks_gaps(render):
    rows = [{"a": 0.00123456, "b": np.float32(0.9)}, {"a": 123.4, "b": None, "c": 10240}]
    dash = "\N{EN DASH}"
    html = render([Section("Table", "", rows, [])])
    assert cells(html) == ["0.00123", "0.900", dash, "123", dash, "10,240"]


def test_settings_are_folded_dotted_and_abbreviated(render):
    html = render(settings={"grid": {"left": np.arange(100)}})
    assert "<details>" in html
    assert cells(html) == ["grid.left", "[0, 1, 2, 3, 4, 5, \N{HORIZONTAL ELLIPSIS} 100 in all]"]
