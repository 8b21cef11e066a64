"""Small runs that between them reach every part of the numerics, and what each revision makes of them.

After raising NUMERICS_REVISION, record its results with: ./dev python tests/revisions/record.py
"""

import json
import warnings
from pathlib import Path

import numpy as np

import heqcore as heq
from heqcore.versions import NUMERICS_REVISION

FILE = Path(__file__).with_name(f"{NUMERICS_REVISION}.json")
BOX = {"shape": [16, 12], "length": [8, 6]}
WALLED = {**BOX, "boundary": ["no_flux", "periodic"]}
VOLUMES = {**BOX, "method": "finite_volume"}
NOISE, WAVE = "0.3*(2*rand() - 1)", "0.2*cos(pi*x/4)*sin(pi*y/3)"
BLEND = {
    "free_energy": "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)",
    "fields": {"c": {"conserved": True, "mobility": "c*(1 - c)"}},
}
PAIR = {
    "free_energy": "u^6/6 + v^4/4 + u^2*v^2 + u*cos(pi*x/4)/5 + grad2(u)/2 + grad2(v)",
    "fields": {"u": {"conserved": True}, "v": {"conserved": True}},
    "mobility_matrix": [[1, 0.3], [0.3, 0.5]],
}
COOLED = {"free_energy": "u^4/4 + (30 - 60*t)*u^2/2 + grad2(u)", "fields": {"u": {"mobility": 2}}}
REACTING = {
    "free_energy": "u^2/2 + grad2(u) + T^2/2",
    "fields": {
        "u": {"source": "exp(-(20*(T - 0.4))^2) - dx(u*cos(pi*x/4))"},
        "T": {"mobility": 0, "source": -1},
    },
}
SWELLING = {
    "free_energy": "(c^2 - 1)^2/4 + grad2(c) + (dx(p) - c/5)^2 + (dy(q) - c/5)^2 + (dy(p) + dx(q))^2/2",
    "fields": {"c": {"conserved": True}, "p": {"equilibrium": True}, "q": {"equilibrium": True}},
}
HELD_MEAN = {"free_energy": "(u^2 - 1)^2/4 + grad2(u)/2 + 500*(mean(u^2) - 0.1)^2", "fields": {"u": {}}}
PATCHY = {
    "free_energy": "(c^2 - 1)^2/4 + grad2(c)/2",
    "fields": {"c": {"conserved": True, "mobility": "10^(-6*c)"}},
}
WARM = {"free_energy": "(c^2 - 1)^2/4 + grad2(c)/2", "fields": {"c": {"conserved": True, "noise": 1e-3}}}
CHARGED = {
    "free_energy": "(c^2 - 1)^2/4 + grad2(c)/2 + (c - mean(c))*w - grad2(w)/2",
    "fields": {"c": {"conserved": True}, "w": {"equilibrium": True}},
}
PHASES = {
    "free_energy": "(c - s)^2 + (s^2 - 1)^2/4 + s^2 + grad2(c)/2",
    "fields": {"c": {"conserved": True}, "s": {"equilibrium": True}},
}
SWITCHED = {"free_energy": "u^4/4 + where(t < 0.45, 1, -1)*u^2 + grad2(u)", "fields": {"u": {}}}
RIVALS = {
    "free_energy": "(u^2 - 1)^2/4 + (v^2 - 1)^2/4 + 1.5*u^2*v^2 + grad2(u)/2 + grad2(v)/2",
    "fields": {"u": {}, "v": {}},
}
BLOCKS = {
    "free_energy": "(c^2 - 1)^2/4 + grad2(c)/2 - c*invlap(c)/2",
    "fields": {"c": {"conserved": True}},
}
BENDING = {"free_energy": "(0.7*lap(u) - (u^3 - u)/0.7)^2", "fields": {"u": {}}}
JITTERY = {"free_energy": "u^2 + grad2(u)", "fields": {"u": {"mobility": "1 + u^2", "noise": 1e-3}}}
WALLS = {
    "wetting": {"x_low": {"energy": "0.2*(phi - phi^3/3)"}},
    "reservoir": {"x_low": {"potential": {"phi": 0.2}}, "x_high": {"flux": {"phi": 0.05}}},
    "held": {"x_high": {"value": {"phi": 0.5}}},
}
CIRCLE = "tanh((25 - hypot(x - 40, y - 40))/sqrt(2))"
DISC = {**BOX, "mask": "(x - 4)^2 + (y - 3)^2 < 8"}
PROBLEMS = {
    "cooled": (COOLED, BOX, NOISE),
    "reacting": (REACTING, WALLED, {"u": WAVE, "T": f"1 + {WAVE}"}),
    "swelling": (SWELLING, DISC, {"c": WAVE}),
    "allen_cahn": ({"name": "allen_cahn", "epsilon": 0.7}, BOX, NOISE),
    "cahn_hilliard": ({"name": "cahn_hilliard", "epsilon": 0.7}, {**WALLED, "dealias": True}, NOISE),
    "thin_film": ({"name": "thin_film", "epsilon": 0.7}, WALLED, WAVE),
    "crystal": ({"name": "phase_field_crystal", "a": 0.3}, {"shape": [7, 6, 8], "length": 7}, NOISE),
    "blend": (BLEND, WALLED, f"0.5 + {WAVE}"),
    "pair": (PAIR, BOX, {"u": WAVE, "v": NOISE}),
    "volumes": (BLEND, {**WALLED, "method": "finite_volume"}, f"0.5 + {WAVE}"),
    "tail": (BLEND, BOX, "0.9*exp(-(x - 4)^2 - 2*(y - 3)^2)"),
    "mask": ({"name": "cahn_hilliard", "epsilon": 0.7}, DISC, WAVE),
    "penalty": (HELD_MEAN, BOX, NOISE),
    "short_waves": (PATCHY, BOX, f"2*{WAVE}"),
    "noise": (WARM, WALLED, WAVE),
    "charged": (CHARGED, BOX, {"c": WAVE}),
    "eliminated": (PHASES, BOX, {"c": WAVE}),
    "switch": (SWITCHED, BOX, NOISE),
    "local_penalty": (HELD_MEAN, VOLUMES, NOISE),
    "local_crystal": ({"name": "phase_field_crystal", "a": 0.3}, VOLUMES, WAVE),
    "bending": (BENDING, VOLUMES, WAVE),
    "elastic": (SWELLING, BOX, {"c": WAVE}),
    "nonlocal": (BLOCKS, BOX, WAVE),
    "nonlocal_in_mask": (BLOCKS, DISC, WAVE),
    "jitter": (JITTERY, BOX, WAVE),
    "line": (BLEND, {"shape": [24], "length": 8, "method": "finite_volume"}, "0.5 + 0.4*cos(pi*x/4)"),
    **dict.fromkeys(WALLS, ({"name": "cahn_hilliard", "epsilon": 0.7}, WALLED, WAVE)),
    # Large enough for the split solver, with an interface that slides.
    "sliding": ({"name": "allen_cahn", "epsilon": 1}, {"shape": [96, 96], "length": 80}, CIRCLE),
    "rivals": (
        RIVALS,
        {"shape": [80, 80], "length": 80},
        {"u": f"0.5 + {CIRCLE}/2", "v": f"0.5 - {CIRCLE}/2"},
    ),
    "seed": ({"name": "allen_cahn", "epsilon": 0.3}, BOX, "0.5*cos(pi*x/2)^3 + 1e-9*sin(pi*y/3)"),
    "refined": ({"name": "allen_cahn", "epsilon": 0.2}, {**BOX, "refine": True}, WAVE),
    # Large and smooth enough for coarse grids, with no symmetry that would keep it off them
    "large": ({"name": "allen_cahn", "epsilon": 0.5}, {"shape": [256, 256], "length": 30}, "2*rand() - 1"),
}
NOISY, LONG = ("noise", "jitter"), ("sliding", "rivals", "seed")
STEP = {"dt": 0.07}
CASES = [
    *((problem, {}) for problem in PROBLEMS if problem not in (*NOISY, *LONG)),
    *((problem, STEP) for problem in NOISY),
    ("switch", {"scheme": "icn", **STEP}),
    ("charged", {"scheme": "gauss4", **STEP}),
    *((problem, {"t_end": 200}) for problem in LONG),
    ("allen_cahn", {"scheme": "gauss4", "dt": 40, "t_end": 80}),
    *(
        (problem, {"scheme": scheme, **STEP})
        for problem in ("cahn_hilliard", "blend")
        for scheme in ("icn", "gauss4")
    ),
    *(("allen_cahn", {"scheme": scheme, **STEP}) for scheme in ("lcn", "lbdf2", "ibdf4", "radau3")),
    ("allen_cahn", {"scheme": "icn", "predictor": 2, **STEP}),
    ("allen_cahn", {"scheme": "icn", "auxiliary": "sav", **STEP}),
    ("allen_cahn", {"scheme": "gauss4", "tolerance": 1e-3}),
    ("allen_cahn", {"tolerance": 1e-6}),
    ("allen_cahn", {"t_end": 300}),
    ("large", {"t_end": 6}),
    ("large", {"t_end": 6, "auxiliary": "sav"}),
    ("pair", {"scheme": "gauss4", **STEP}),
    ("cahn_hilliard", {"scheme": "imex", **STEP}),
    ("noise", {"scheme": "etdrk2", **STEP}),
    ("pair", {"scheme": "etdrk4"}),
]


def name_of(case):
    return " ".join([case[0], *(f"{key}={value}" for key, value in case[1].items())])


def outcome(case):
    """The energies, and some weighted means of each snapshot, which any change of a field moves."""
    (model, grid, initial), time = PROBLEMS[case[0]], {"t_end": 1, **case[1]}
    grid = {"refine": False} | grid
    output = dict.fromkeys(("times", "snapshots"), (0.3, time["t_end"]))
    run_file = {"model": model, "grid": grid, "initial": initial, "time": time, "output": output}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", heq.HeqWarning)
        result = heq.run(run_file | ({"walls": WALLS[case[0]]} if case[0] in WALLS else {}))
    fields = np.array([field.values for field in result.data_vars.values() if "x" in field.dims]).reshape(-1)
    fields = fields[np.isfinite(fields)] if "mask" in grid else fields
    weights = np.cos(np.outer([1, 2, 3], np.arange(fields.size) ** 2)) / np.sqrt(fields.size)
    return [*result.energy.values.tolist(), *(weights @ fields).tolist()]


if __name__ == "__main__":
    recorded = json.loads(FILE.read_text()) if FILE.exists() else {}
    # New cases may join a revision, but what it has recorded stays.
    recorded |= {name_of(case): outcome(case) for case in CASES if name_of(case) not in recorded}
    lines = (f"  {json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in recorded.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
