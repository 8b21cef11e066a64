"""A model that cannot work is refused at once, with its file, line and key."""

import json
import re
import time
from pathlib import Path

import pytest
from physics.support import cases

import heqcore as heq

HELD = {"equilibrium": True}
FAMILY = {"u": {"count": 4}}


def chain(length, step):
    return {"a0": "u", **{f"a{n + 1}": step.format(f"a{n}") for n in range(length)}}


def bad(key, words, density="u^2 + grad2(u)", fields=None, top=None, **model):
    return (
        key,
        words,
        {"model": {"free_energy": density, "fields": fields or {"u": {}}, **model}, **(top or {})},
    )


def held(words, density, **top):
    return bad("model.fields.p", words, f"u^2 + {density}", {"u": {}, "p": HELD}, top)


CASES = {
    "definitions cycle": bad("model.definitions.", "cycle", "a*u", definitions={"a": "b + u", "b": "2*a"}),
    "unused cycle": bad("model.definitions.a", "cycle", definitions={"a": "a"}),
    "parameters cycle": bad("model.parameters.", "cycle", parameters={"a": "b", "b": "c*t", "c": "a"}),
    "parameter of a field": bad("model.parameters.a", "definition", parameters={"a": "2*u"}),
    "index above": bad("model.free_energy", r"u\[5\].*1 to 4", "u[5]^2", FAMILY),
    "index zero": bad("model.free_energy", r"u\[0\]", "sum(i, u[i - 1]^2)", FAMILY),
    "index in a definition": bad(
        "model.definitions.a", r"u\[5\]", "sum(i, a)", FAMILY, definitions={"a": "u[i]*u[i + 1]"}
    ),
    "index in a source": bad(
        "model.fields.u.source", r"u\[5\]", "sum(i, u[i]^2)", {"u": {"count": 4, "source": "u[i + 1]"}}
    ),
    "broken index": bad("model.free_energy", "whole", "u[1.5]^2", FAMILY),
    "bare family": bad("model.free_energy", "family", "u^2", FAMILY),
    "no family": bad("model.free_energy", "family", "u[1]^2"),
    "free index": bad("model.free_energy", r"\bi\b", "u[i]^2", FAMILY),
    "two counts": bad("model.free_energy", "counts", "sum(i, u[i]*v[i])", FAMILY | {"v": {"count": 3}}),
    "net charge": held("net charge", "u*p - grad2(p)/2"),
    "net charge between walls": held(
        "net charge",
        "u*p - grad2(p)/2",
        grid={"shape": [8], "length": 1, "boundary": "no_flux", "method": "finite_volume"},
    ),
    "slight net charge": held("net charge", "(u - 0.999)*p - grad2(p)/2"),
    "linear": held("p", "u*p"),
    "linear in a slope": held("p", "u*dx(p)"),
    "absent": held("p", "grad2(u)"),
    "no root": held("p", "exp(p) + u*p"),
    "no root with a gradient": held("p", "exp(p) + u*p + grad2(p)"),
    "no real root": held("p", "p^3/3 + u*p"),
    "resonance": held("p", "u*p + grad2(p)/2 - 2*pi^2*p^2"),
    "doubling": bad("model.", "limit", "a60", definitions=chain(60, "{0}*{0} + {0}")),
    "doubling functions": bad("model.", "limit", "a30", definitions=chain(30, "sin({0}) + cos({0})")),
    "squaring": bad("initial", "outside its domain", "a12", definitions=chain(12, "({0} + 1)^2")),
    "derivatives": bad("model.", "limit|order", "a6^2", definitions=chain(6, "grad2({0})*u")),
    "long chain": bad("model.", "limit", "a2000^2", definitions=chain(2000, "{0} + 1")),
    "doubling parameters": bad(
        "model.", "limit", "a60*u^2", parameters=chain(60, "{0}*{0} + {0}") | {"a0": "t"}
    ),
    "nested sums": bad(
        "model.free_energy",
        "limit",
        "sum(i, sum(j, sum(l, sum(m, cos(u[i]*u[j]*u[l]*u[m])))))",
        {"u": {"count": 100}},
    ),
    "tangled pairs": bad(
        "model.free_energy", "limit", "sum(i, sum(j, cos(u[i]*u[j])))", {"u": {"count": 100}}
    ),
    "many fields": bad("model.fields.u.count", "limit", "sum(i, u[i]^2)", {"u": {"count": 10**9}}),
    "adaptive noise": bad("time", "noise needs a dt", fields={"u": {"noise": 1}}, top={"time": {"t_end": 1}}),
    "negative noise": bad("model.fields.u.noise", "negative|positive", fields={"u": {"noise": -1}}),
    "negative noise by formula": bad(
        "model.fields.u.noise", "negative|positive", fields={"u": {"noise": "-1 - x"}}
    ),
    "source in equilibrium": bad(
        "model.fields.p.source", "no source", "u*p + p^2", {"u": {}, "p": HELD | {"source": 1}}
    ),
    "nothing moves": bad("model.fields", "nothing moves", fields={"u": HELD}),
    "invlap of a square": bad("model.free_energy", "takes a field", "u*invlap(u^2)"),
    "singular symbol": bad("model.free_energy", "k = 0", "u*convolve(u, 1/k^2)"),
    "odd symbol": bad("model.free_energy", "even|symmetric", "u*convolve(u, kx)"),
    "complex symbol": bad("model.free_energy", "finite", "u*convolve(u, sqrt(1 - k))"),
    "symbol of t": bad("model.free_energy", "not t", "u*convolve(u, t*k)"),
    "stray wavenumber": bad("model.free_energy", r"\bk\b", "k*u^2"),
    "random source": bad("model.fields.u.source", "randn", fields={"u": {"source": "randn()"}}),
}


@pytest.mark.parametrize(
    "name", cases(CASES, *list(CASES)[:14], "linear", "absent", "doubling", "nested sums", "adaptive noise")
)
def test_a_refusal_names_the_file_the_line_and_the_key(name):
    key, words, given = CASES[name]
    spec = {
        "grid": {"shape": [8], "length": 1},
        "initial": {
            field: "1 + cos(2*pi*x)/10"
            for field, settings in given["model"]["fields"].items()
            if field != "p"
        },
        "time": {"t_end": 0.01, "dt": 0.01},
    } | given
    lines = json.dumps(spec, indent=1).splitlines()
    Path("bad.yaml").write_text("\n".join(lines))
    began = time.process_time()
    with pytest.raises(heq.InputError) as caught:
        heq.run("bad.yaml", threads=1)
    assert time.process_time() - began < 5
    number, named, message = re.fullmatch(
        r"bad\.yaml, line (\d+): (\S+): (.*)", str(caught.value), re.S
    ).groups()
    assert named.startswith(key) and re.search(words, message), str(caught.value)
    assert any(f'"{part}"' in lines[int(number) - 1] for part in named.split(".")[-2:])


def test_a_parameter_that_is_not_finite_is_blamed():
    model = heq.GradientFlow("p*u^2", {"u": {}}, {"p": "1/x"})
    with pytest.raises(heq.InputError, match=r"model\.parameters\.p: .* not finite at x = 0"):
        heq.simulate(model, heq.Grid(16, 12), 1, t_end=1)
