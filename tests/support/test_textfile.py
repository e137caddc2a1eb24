"""Text as editors save it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_roads.support.textfile import read_text

WORDS = [
    "scene.tif",
    "/data/",
    "café",
    "Straße",
    "Plzeň",
    "東京",
    "Москва",
    "دبي",
    "№5",
    "10°",
    "µm",
    "#",
    '"',
    "\n",
    " = ",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=12), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_unicode_is_never_taken_for_a_code_page(tmp_path_factory, words, encoding):
    file = tmp_path_factory.getbasetemp() / "list.txt"
    file.write_bytes("".join(words).encode(encoding))
    assert read_text(file) == "".join(words)


@pytest.mark.parametrize(
    ("text", "encoding"), [("# Der größte Teil der Straßen", "cp1252"), ("# 東京の道路を抽出します", "cp932")]
)
def test_a_code_page_is_a_printed_guess(tmp_path, caplog, text, encoding):
    (tmp_path / "run.toml").write_bytes(f'{text}\r\nmethod = "tum"'.encode(encoding))
    assert read_text(tmp_path / "run.toml") == f'{text}\nmethod = "tum"'
    assert "run.toml: is not UTF-8, and is taken as" in caplog.text
