"""Turning bytes into text."""

import pytest

from mads_tgp_jax._common.text import encoding_of, text_of

WESTERN = [
    "T (°C);c (µM);Lösung;yield\r\n20;1,5;Öl;3\r\n",
    "Größe,yield\n1,2\n",
    "área,año\n1,2\n",
    "area (m²)\tangle (°)\n",
    "width = 3 µm\n",
    "° µ ö and more\n",
]
UNICODE = ["utf-8", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_short_western_text_without_a_mark(encoding):
    for text in WESTERN:
        assert text_of(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", [*UNICODE, "utf-32-le", "utf-32-be"])
def test_text_added_after_a_mark_reads_back(encoding):
    data = "\ufeff温度,yield\n".encode(encoding)
    assert text_of(data + "медь,5\n".encode(encoding_of(data))) == "温度,yield\nмедь,5\n"


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("kov;teplota (°C);výtěžek\nměď;70;5\n", "cp1250"),
        ("металл;выход\nмедь;5\n", "cp1251"),
        ("金属,温度,収率\n銅,70,5\n", "cp932"),
        ("金属,温度,产率\n铜,70,5\n", "cp936"),
        ("금속,온도,수율\n구리,70,5\n", "cp949"),
        ("金屬,溫度,產率\n銅,70,5\n", "cp950"),
    ],
)
def test_the_machines_code_page_is_a_candidate(text, page, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: page)
    assert text_of(text.encode(page)) == text_of(text.encode()) == text


@pytest.mark.parametrize("text", ["", "1", "+1.5e-3 +ABC-\n", "~{x~}\n"])
def test_ascii_is_continued_in_utf8(text):
    assert (text_of(text.encode()), encoding_of(text.encode())) == (text, "utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_sign_among_colours_or_far_into_a_log(encoding):
    for text in ("\x1b[31mT\x1b[0m = 3 °C\n", "step 1 0.5\n" * 30_000 + "T = 3 °C\n"):
        assert text_of(text.encode(encoding)) == text
