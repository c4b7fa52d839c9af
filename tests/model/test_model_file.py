import contextlib
import re
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run_python

import harvestocp as ho
from harvestocp.model.files.model_file import catalog

CLEAN = """title = "Pêche"

[parameters]
r = 0.71
K = 80.5
c = 17.5

[states.x]
rate = "r*x - r*x^2/K - E*x"
initial = 70

[controls.E]
min = 0
max = 1

[objective]
maximize = "(x - c)*E - log(K)"
discount = 0.05
horizon = inf

[constraints]
path = ["E*x <= 60", "x >= 1"]
"""


@pytest.fixture
def read(tmp_path):
    def load(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ho.load(path)

    return load


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def assert_same(one, other):
    assert one._equations.same_as(other._equations)
    assert (one._numbers.constants, one.parameters, one.title) == (
        other._numbers.constants,
        other.parameters,
        other.title,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending(read, encoding, newline):
    assert_same(read(CLEAN.replace("\n", newline).encode(encoding)), read(CLEAN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[parameters]", "[ PARAMETERS ]"),
        ("[states.x]", "[States . x]"),
        ("[states.x]", '["states ".  " x"]'),
        ("rate =", "  Rate   ="),
        ("initial =", '"initial " ='),
        ("maximize", "Maximise"),
        ("0.71", '"0.71"'),
        ("0.71", "' .71 '"),
        ("0.71", ".71"),
        ("= 70", "= 70."),
        ("inf", '"inf"'),
        ("inf", '"Infinite"'),
        ("inf", '"∞"'),
        ("inf", "∞"),
        ("r*x - r*x^2/K", "r×x − r·x²/K"),
        ("log", "ln"),
        ("<=", "≤"),
        (">=", "≥"),
        ('"(x - c)*E - log(K)"', "“(x – c)*E - log(K)”"),
        ('"x >= 1"', "‘x >= 1’"),
        (" ", "\u00a0"),
        (CLEAN, f"```toml\n{CLEAN}```"),
    ],
)
def test_what_is_plainly_meant_is_read(read, old, new):
    assert_same(read(edited(old, new)), read(CLEAN))


def test_a_stray_windows_character_is_read_and_another_code_page_is_not_guessed(read):
    assert read(edited("Pêche", "Pêche à l'été").encode().replace("à".encode(), b"\xe0")).title == "Pêche à l'été"
    with pytest.raises(ho.ModelError, match="Save the file as UTF-8"):
        read(edited("Pêche", "Промысел").encode("cp1251"))


@pytest.mark.parametrize("name", ["δ", "coût", "cou\u0302t", "λ_1", "lambda"])
def test_unquoted_greek_and_accented_names(read, name):
    for old in ("c", "x", "E"):
        problem = read(re.sub(rf"\b{old}\b", name, CLEAN))
        assert list(problem._numbers.constants.values()) == list(read(CLEAN)._numbers.constants.values())


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("0.71", "0,71", 4, "0.71"),
        ("0.71", '"0,71"', 4, "0.71"),
        ("- E*x", "- 0,5*E*x", 9, "0.5"),
        ("- E*x", "- 2x", 9, "2*x"),
        ("r*x -", "r x -", 9, "r*x"),
        ("r*x -", "rx -", 9, "r*x"),
        ("r*x -", "r(x) -", 9, "*"),
        ("- E*x", "- E(t)*x", 9, "without the (t)"),
        ("- E*x", "- E*pow(x, 2)", 9, "a^b"),
        ("- E*x", "- E*x*(t > 1 and t < 2)", 9, "(a > b)*(c > d)"),
        ('"r*x - r*x^2/K - E*x"', "r*x - E*x", 9, 'rate = "r*x - E*x"'),
        ("initial", "intial", 10, "Did you mean 'initial'"),
        ("[parameters]", "[parameter]", 3, "Did you mean 'parameters'"),
        ("max = 1", "max = 1\nhorizon = 3", 15, "belongs in [objective]"),
        ("c = 17.5", "c = 17.5\ndiscount = 0.1", 7, "belongs in [objective]"),
        ("c = 17.5", "c = 17.5\nr = 1", 7, "duplicate"),
        ("min = 0", "min = 0\nMin = 0", 13, "duplicate"),
        ("[controls.E]", "[states.x]\n[controls.E]", 12, "duplicate"),
        ("initial = 70\n", "", 8, "Add initial"),
        ('rate = "r*x - r*x^2/K - E*x"\n', "", 8, "Add rate"),
        ("0.05", "5%", 18, "0.05"),
        ("title", "format = 2\ntitle", 1, "Upgrade"),
    ],
)
def test_a_mistake_gets_the_file_the_line_and_the_mend(read, old, new, line, words):
    with pytest.raises(ho.ModelError) as caught:
        read(edited(old, new))
    assert f"model.toml, line {line}:" in str(caught.value)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("content", "words"), [(b"", "empty"), (b" \n# nothing\n", "empty"), (b"PK\x03\x04\x00\x00\xff" * 9, "binary")]
)
def test_a_file_that_is_no_model(read, content, words):
    with pytest.raises(ho.ModelError, match=f"model.toml: .*{words}"):
        read(content)


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(ho.ModelError, match="Did you mean 'warming'"):
        ho.load("warmin")
    with pytest.raises(ho.ModelError, match="cannot read"):
        ho.load(tmp_path)


DOUBLING = "[definitions]\nd0 = 'x'\n" + "".join(f"d{k + 1} = 'd{k}*sin(d{k})'\n" for k in range(80))
OVERSIZED = {
    "file": CLEAN + "#" * 1_000_000,
    "length": edited("- E*x", "- E*x" + "+x" * 20_000),
    "depth": edited("- E*x", "- E*" + "(" * 500 + "x" + ")" * 500),
    "signs": edited("- E*x", "- E*" + "-" * 5000 + "x"),
    "tower": edited("- E*x", "- E*x*9^9^9^9"),
    "digits": edited("70", "9" * 50_000),
    "doubling": edited("- E*x", "- E*d80") + DOUBLING,
    "states": CLEAN + "".join(f"[states.s{k}]\nrate = 0\ninitial = 1\n" for k in range(501)),
    "lists": edited("70", "[" * 100_000),
    "keys": CLEAN + "a." * 200_000 + "a = 1",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are set with Linux's resource limits")
def test_oversized_input_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    for name, text in OVERSIZED.items():
        (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
    script = """
import pathlib, resource, harvestocp as ho
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in pathlib.Path().glob("*.toml"):
    try:
        ho.load(path)
    except ho.ModelError as error:
        print(ascii(str(error)))
"""
    lines = run_python(script, cwd=tmp_path, check=True).stdout.splitlines()
    assert len(lines) == len(OVERSIZED)
    assert [line for line in lines if len(line) > 500 or not re.search("limit|large", line)] == []


PIECES = [*"[]{}=.,\"'#\\\n\t ()*^-+<>0∞δ“²\x00", "inf", "nan", "true", "1e999", "1979-05-27", "[[states]]", "x", "min"]
EDITS = st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 6), st.sampled_from(["", *PIECES])), max_size=4)
VALUES = ["true", "[]", "{}", "[[1]]", "{a = 1}", "''", "nan", "-inf", "07:32:00", "['x', 2]", "-1", "'t'", "'x <= 1'"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "model.toml"


def assert_problem_or_model_error(path, data):
    path.write_bytes(data)
    with contextlib.suppress(ho.ModelError):
        problem = ho.load(path)
        assert str(problem) and problem._repr_html_()


@pytest.mark.slow
@settings(max_examples=1000)
@given(EDITS)
def test_any_damage_gives_a_problem_or_a_model_error(scratch, edits):
    text = CLEAN
    for place, removed, added in edits:
        text = text[:place] + added + text[place + removed :]
    assert_problem_or_model_error(scratch, text.encode())


@settings(max_examples=200)
@given(st.binary(max_size=60) | st.text(max_size=60).map(str.encode))
def test_any_bytes_give_a_problem_or_a_model_error(scratch, data):
    assert_problem_or_model_error(scratch, data)


def test_any_type_of_value_gives_a_problem_or_a_model_error(scratch):
    for line in (line for line in CLEAN.splitlines() if " = " in line):
        for value in VALUES:
            assert_problem_or_model_error(scratch, CLEAN.replace(line, f"{line.split(' = ')[0]} = {value}").encode())


def test_a_model_file_runs_no_code(read, tmp_path):
    trace = tmp_path / "ran"
    with pytest.raises(ho.ModelError):
        read(edited("- E*x", f"- E*x + __import__('pathlib').Path('{trace.as_posix()}').touch()"))
    assert not trace.exists()


@pytest.mark.parametrize("name", catalog())
def test_each_catalog_problem_explains_itself(name):
    problem, text = ho.load(name), catalog()[name].read_text(encoding="utf-8")
    assert problem.title and problem.source
    assert all(own.description for own in (*problem.states.values(), *problem.controls.values()))
    assert all(re.search(rf"(?m)^{parameter} = .* # \w", text) for parameter in problem.parameters)


@pytest.mark.parametrize("title", ["漁業モデル", "さけ", "最適漁獲"])
def test_shift_jis_is_refused_by_name(read, title):
    with pytest.raises(ho.ModelError, match=r"seems to be Shift-JIS\. Save the file as UTF-8"):
        read(edited("Pêche", title).encode("shift_jis"))


@pytest.mark.parametrize("title", ["ماهی\u200cگیری", "👩\u200d🔬 at sea"])
def test_a_title_keeps_its_joiners(read, title):
    problem = read(edited("Pêche", title))
    assert problem.title == title
    assert title in str(problem) and title in problem._repr_html_()


def test_an_error_in_letters_that_may_be_garbled_names_the_encoding(read):
    with pytest.raises(ho.ModelError, match="was read as Windows-1252"):
        read(re.sub(r"\bc\b", "δ", edited("Pêche", "Cod")).encode("gbk"))
    with pytest.raises(ho.ModelError) as caught:
        read(edited("initial", "intial").encode("cp1252"))
    assert "UTF-8" not in str(caught.value)


@pytest.mark.parametrize("title", ["Šešupe", "Šárka", "Lašiša", "It’s—ok", "“K”’s role", "‚Ostsee‘ cod"])
def test_western_text_is_not_taken_for_japanese(read, title):
    assert read(edited("Pêche", title).encode("cp1252")).title == title
