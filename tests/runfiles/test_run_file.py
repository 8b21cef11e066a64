import codecs
import json
import pickle
import re
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from heqcore.errors import InputError
from heqcore.runfiles import parse_settings, read_document, resolve
from heqcore.runfiles.schema import json_schema

CLEAN = """\
# Café
model:
  name: cahn_hilliard
  epsilon: 0.5
grid:
  shape: [8, 8]
  length: [4*pi, 4*pi]
initial:
  phi: 0.1*(2*rand() - 1)
time:
  scheme: gauss4
  dt: 0.00001
  t_end: 2
output:
  times: [0, 0.5, 1]
"""
fuzz = settings(
    derandomize=True, deadline=None, database=None, max_examples=200, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "run.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return resolve(read_document(path))

    return read


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "code page in a comment": CLEAN.encode("cp1252"),
    "tabs between words": CLEAN.replace(": ", ":\t").replace("]\n", "]\t# a note\n"),
    "version 1.1": "%YAML 1.1\n---\n" + CLEAN.replace("[8, 8]", "[8, 008]").replace("0.00001", ".0000001e2"),
    "Shift JIS comment": CLEAN.replace("Café", "相分離").encode("shift_jis"),
    "two encodings": b"# \xe9\n" + CLEAN.replace("pi", "π").encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "exponent": CLEAN.replace("0.00001", "1e-5"),
    "quoted number": CLEAN.replace("0.00001", '"1E−5"'),
    "capitals": CLEAN.replace("gauss4", "Gauss4").replace("cahn_hilliard", "Cahn-Hilliard"),
    "class name": CLEAN.replace("cahn_hilliard", "CahnHilliard"),
    "pasted": CLEAN.replace(" - ", "−").replace("pi", "π"),
    "tight list": CLEAN.replace("[8, 8]", "[8,8]"),
    "one length": CLEAN.replace("[4*pi, 4*pi]", "4*pi"),
    "bare initial": CLEAN.replace("initial:\n  phi:", "initial:"),
    "alias": CLEAN.replace("[4*pi, 4*pi]", "[&side 4*pi, *side]"),
    "merge": CLEAN.replace("  t_end: 2", "  <<: {t_end: 2, dt: 1}"),
    "unsorted times": CLEAN.replace("[0, 0.5, 1]", "[1, 0, 1/2, 1]"),
    "markers": f"---\n{CLEAN}seed:\n---\n",
    "JSON with tabs": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_are_the_same_run(read, form):
    assert read(SAVED[form]).key == read(CLEAN).key


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("  t_end: 2", "  t_end: 2\n  dt: 1", 14, "time.dt: duplicate key.*line 12"),
        ("0.00001", "0,01", 12, "time.dt: .*decimal point"),
        ("[0, 0.5, 1]", "[0, 0,5, 1]", 15, "output.times: .*decimal comma"),
        ("\n  name: cahn_hilliard\n  epsilon: 0.5", " {epsilon: 0,5}", 2, "model.epsilon: .*decimal comma"),
        ("  dt:", "\tdt:", 12, "dt: .*tab"),
        ("epsilon", "epsilom", 4, "model.epsilom: .*did you mean 'epsilon'"),
        ("t_end", "tend", 13, "time.tend: .*did you mean 't_end'"),
        ("output", "ouput", 14, "ouput: .*did you mean 'output'"),
        ("  t_end", "t_end", 13, "t_end: .*belongs under 'time'"),
        ("  t_end: 2\n", "", 10, "time.t_end: .*missing"),
        ("  epsilon: 0.5\n", "", 2, "model.*epsilon"),
        ("  epsilon: 0.5\n", "  epsilon: 0.5\n  a: 1\n", 5, "model.a: "),
        ("cahn_hilliard", "cahn_hiliard", 3, "model.name: .*did you mean 'cahn_hilliard'"),
        ("gauss4", "guass4", 11, "time.scheme: .*gauss"),
        ("  phi:", "  psi:", 9, "initial.psi: .*did you mean 'phi'"),
        ("rand", "rnd", 9, "initial.phi: .*did you mean 'rand'"),
        ("0.1*", "9^9^9^9*", 9, "initial.phi: .*too large"),
        ("\n  phi: 0.1*(2*rand() - 1)", " {phi: where(x < 1, 1, -1)}", 8, "initial.phi: .*in quotes"),
        ("0.1*(2*rand() - 1)", "{file: absent.npy}", 9, "initial.phi: .*no file.*absent.npy"),
        ("[8, 8]", "[8, 8.5]", 6, "grid.shape.1: .*whole number"),
        ("[8, 8]", "[8, 8, 8]", 7, "grid.length: "),
        ("0.00001", "-1", 12, "time.dt: "),
        ("0.00001", "1e-30", 12, "time.dt: .*too many steps"),
        ("0.00001", "true", 12, "time.dt: expected a number"),
        ("t_end: 2", "t_end: .inf", 13, "time.t_end: "),
        ("0.5, 1]", "0.5, 3]", 15, "output.times.2: 3 is outside"),
        ("[0, 0.5, 1]", "{every: 1e-9}", 15, "output.times: .*too many"),
        ("output:", "sweep: {seed: [1]}\noutput:", 14, "sweep: .*heq sweep"),
        ("0.5\n", "!!python/object/apply:print [1]\n", 4, "model.epsilon: .*tag"),
        ("[8, 8]", "&a [*a]", 6, "grid.shape.0: .*alias"),
        ("[8, 8]", "[" * 100, 6, "grid.shape.*too deeply"),
        ("output:", "---\noutput:", 15, "a second YAML document"),
        ("# Café", "// Café", 1, "// is neither YAML nor JSON"),
        ("# Café", "```yaml", 1, "``` is neither YAML nor JSON"),
        ("gauss4", "gauss\x004", 11, ".*control character"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named_by_file_line_and_key(read, old, new, line, message):
    with pytest.raises(InputError, match=rf"run\.yaml, line {line}: {message}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize("raw", [CLEAN.encode("utf-16-le"), CLEAN.replace("*", "×").encode("cp1252")])
def test_an_encoding_that_the_file_does_not_declare_is_not_guessed(read, raw):
    with pytest.raises(InputError, match=r"line \d+: .*save the file as UTF-8"):
        read(raw)


def test_size_limits(read):
    with pytest.raises(InputError, match="limit is 1 MB"):
        read(CLEAN + "#" * 1_000_000)
    levels = "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))
    with pytest.raises(InputError, match="aliases expand"):
        read("a0: &a0 laugh\n" + levels)
    spec = read(CLEAN.replace("[8, 8]", "[1000000, 1000000]"))
    for check in (spec.check_memory, spec.check_initial):
        with pytest.raises(InputError, match=r"line 6: grid\.shape: .*will not fit in memory"):
            check()


@pytest.mark.parametrize("name", ["energy", "time", "Status", "mean_c", "C"])
def test_a_field_cannot_take_a_name_that_results_use(make_spec, name):
    fields = {"c": {"conserved": False}, name: {"conserved": False}}
    model = {"free_energy": f"grad2(c) + c^2 + grad2({name}) + {name}^2", "fields": fields}
    with pytest.raises(InputError, match=f"cannot be named '{name}'"):
        make_spec({"model": model, "initial": {"c": 0, name: 0}})


def test_overrides(read):
    document = read(CLEAN).document
    changed = document.override(parse_settings(["time.dt=null", "time.tolerance = 1e-4", "grid.shape.1=6"]))
    spec = resolve(changed)
    assert (spec.method.dt, spec.method.tolerance, spec.grid.shape) == (None, 1e-4, (8, 6))
    assert document.data["grid"]["shape"] == [8, 8]
    with pytest.raises(InputError, match=r"run\.yaml: time\.dtt: .*did you mean 'dt'.*override"):
        resolve(document.override({"time.dtt": 1}))
    with pytest.raises(InputError, match=r"line 15: time\.dt: "):
        resolve(document.override({"time.dt": "fast"}, {"time.dt": "output.times.1"}))
    with pytest.raises(InputError, match="cannot be set"):
        document.override({"time.dt.more": 1})
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_settings(["time.dt"])


def test_the_resolved_run_file_is_the_same_run(read):
    spec = read(CLEAN)
    assert read(json.dumps(spec.run_file())).key == spec.key == pickle.loads(pickle.dumps(spec)).key


def test_the_key_follows_all_that_changes_the_result(make_spec):
    base = make_spec()
    changes = [{"seed": 1}, {"time.dt": 0.02}, {"model.epsilon": 1}, {"grid.origin": 1}, {"initial.phi": "x"}]
    assert len({base.family, *(make_spec(change).family for change in changes)}) == len(changes) + 1
    for change in ({"time.t_end": 1}, {"output.times": [0]}):
        assert make_spec(change).family == base.family
        assert make_spec(change).key != base.key


@pytest.mark.parametrize("start", [{"voronoi": 9}, {"file": "grains.png", "labels": True}])
def test_the_schema_takes_families_arrays_and_definitions(grains_file, start):
    grains_file["initial"]["eta"] = start
    grains_file["model"] |= {
        "parameters": {"T": "9 - t", "soft": {"file": "a.npy"}},
        "definitions": {"h": "b"},
    }
    grains_file["model"]["fields"] |= {"b": {"conserved": "mean", "noise": "T"}, "u": {"equilibrium": True}}
    jsonschema.validate(grains_file, json.loads(json_schema()))


def test_the_published_schema_is_current_and_checks_run_files():
    published = (Path(__file__).parents[2] / "docs/run-file.schema.json").read_text()
    assert json.loads(published) == json.loads(json_schema()), "run: heq schema > docs/run-file.schema.json"
    jsonschema.validate(yaml.safe_load(CLEAN), json.loads(published))
    with pytest.raises(jsonschema.ValidationError, match="epsilom"):
        jsonschema.validate(yaml.safe_load(CLEAN.replace("epsilon", "epsilom")), json.loads(published))


def is_a_run_or_is_refused(make):
    try:
        spec = make()
        spec.check_memory(10**7)
        fields = spec.initial_fields()
    except InputError:
        return
    assert fields.shape == (len(spec.contents.field_names), *spec.grid.shape)
    assert all(0 <= time <= spec.t_end * (1 + 1e-9) for time in (*spec.times, *spec.snapshots))
    assert re.fullmatch("[0-9a-f]+-[0-9a-f]+", spec.key)
    json.dumps(spec.run_file(), allow_nan=False)


@fuzz
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("\t\n :,-[]{}&*!|>'\"#%?0.e−\x85", max_size=6))
def test_any_edit_gives_a_run_or_our_error(read, start, length, text):
    is_a_run_or_is_refused(lambda: read(CLEAN[:start] + text + CLEAN[start + length :]))


@fuzz
@given(st.binary(max_size=40))
def test_any_bytes_give_a_run_or_our_error(read, raw):
    is_a_run_or_is_refused(lambda: read(raw))


WORDS = [
    "a",
    "b",
    "nodes",
    "file",
    "every",
    "phi",
    "x",
    "gauss4",
    "sav",
    "no_flux",
    "1e-320",
    "1e308",
    "~/\0",
]
values = st.recursive(
    st.one_of(
        st.none(), st.booleans(), st.integers(), st.floats(), st.sampled_from(WORDS), st.text(max_size=4)
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=2),
    max_leaves=4,
)
SCHEMA = json.loads(json_schema())
KEYS = [
    *SCHEMA["properties"],
    "initial.phi",
    "initial.phi.file",
    *(
        f"{block}.{key}"
        for block in ("model", "grid", "time", "output")
        for key in SCHEMA["$defs"][f"{block.title()}Block"]["properties"]
    ),
]


@settings(fuzz, max_examples=600)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_values_give_a_run_or_our_error(make_spec, overrides):
    is_a_run_or_is_refused(lambda: make_spec(overrides))
