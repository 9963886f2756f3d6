import pytest

from nestedoco import InputError
from nestedoco_cli.reading.text import decode, read_text

TEXT = "région,°C\nÉcole,1\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_with_any_line_end(tmp_path, caplog, mark, encoding, end):
    path = tmp_path / "a.csv"
    path.write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "page"),
    [(TEXT, "cp1252"), ("школа,оценка\nПервая городская гимназия,5\nВторая средняя школа,4\n", "cp1251")],
)
def test_a_code_page_is_read_and_reported(caplog, text, page):
    assert decode(text.encode(page), "a.csv") == text
    assert f"read as {page}" in caplog.text


def test_expected_words_settle_the_code_page():
    assert decode("łąka\n".encode("cp1250"), "a.csv", ["łąka"]) == "łąka\n"


def test_a_stray_byte_leaves_the_rest_utf8():
    assert decode(TEXT.encode() + b"caf\xe9", "a.csv") == TEXT + "café"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "holds binary"),
        (TEXT.encode("utf-16")[:-1], "is damaged"),
        (b"x" * 101, "is larger"),
    ],
)
def test_unusable_contents(tmp_path, data, cause):
    (tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"a.csv {cause}"):
        read_text(tmp_path / "a.csv", limit=100)


def test_unusable_paths(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path)
