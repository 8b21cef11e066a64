import numpy as np
import pytest

from heqcore.errors import InputError


@pytest.fixture
def start(tmp_path, make_spec):
    def start(text, shape=(2, 2)):
        (tmp_path / "t.txt").write_text(text, "utf-8")
        return make_spec({"initial": {"file": tmp_path / "t.txt"}, "grid": {"shape": shape, "length": 1}})

    return start


@pytest.mark.parametrize("separator", ["\t", ";", "|", " ", '","'])
def test_commas_are_decimal_marks_only_where_a_value_shows_it(start, separator):
    def table(last):
        quote = '"' * ('"' in separator)
        return start(f"{quote}2,738{separator}-1,500{quote}\n{quote}12{separator}{last}{quote}\n")

    with pytest.raises(InputError, match=r"line 1: '2,738' may be 2\.738 or 2738.*decimal points"):
        table("3,000").check_initial()
    for last in ("0,125", "3,5", "1234,567", "1,250e0"):
        expected = [[2.738, -1.5], [12, float(last.replace(",", "."))]]
        np.testing.assert_array_equal(table(last).initial_fields()[0], expected)


@pytest.mark.parametrize(
    "cell", ["1.234,5", "1,234.5", "1'234", "1’234.5", "1 234,5", "1\u202f234", "1,234,567"]
)
def test_grouped_digits_are_refused_with_the_cure(start, cell):
    for text, line in ((f"{cell};{cell}\n1;2\n", 1), (f"1\t2\n3\t{cell}\n", 2)):
        with pytest.raises(InputError, match=f"line {line}: .*group digits"):
            start(text).check_initial()


@pytest.mark.parametrize(
    "first",
    [
        "NA,1",
        "NA,NA",
        "#N/A,1",
        "#DIV/0!,#DIV/0!",
        "####,1",
        "null,1",
        "?,1",
        "O.5,1",
        "5%,6%",
        "1,one",
        ",1",
    ],
)
def test_a_first_row_with_a_bad_cell_is_named(start, first):
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        start(f"Title\n{first}\n3,4\n").check_initial()


@pytest.mark.parametrize(("text", "line"), [("NA,0\n1,2\n3,4\n", 1), ("1,2\n#N/A,0\n3,4\n", 2)])
def test_a_row_with_a_gap_is_named_though_the_rest_fits(start, text, line):
    with pytest.raises(InputError, match=f"line {line}: "):
        start(text).check_initial()


def test_a_bad_first_cell_of_a_column_is_named(start):
    with pytest.raises(InputError, match="line 1: 'oops'"):
        start("oops\n1\n2\n", [3]).check_initial()


@pytest.mark.parametrize("title", ["a,b", "y0,y1", "Run 3", "#1,2", "#NAMES", "% 1,2", "---,---", "2 runs,,"])
def test_titles_and_comments_pass_without_a_word(start, title):
    spec = start(f"{title}\n1.125,2\n3,4\n")
    assert spec.initial_fields()[0].tolist() == [[1.125, 2], [3, 4]]
    assert not spec.initial_warnings


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("dt,0.1\n1,2\n3,4\n", "line 1 is taken as a title"),
        ("2.738\t950\n1.204\t3\n", "may group digits"),
        ("2.738;1.950\n1.204;3.000\n", "may group digits"),
    ],
)
def test_a_doubtful_table_runs_with_a_warning(start, text, doubt):
    (warning,) = start(text).initial_warnings
    assert warning.startswith("t.txt: ") and doubt in warning
