"""The units of a model, the level of a field and what else is in the box change nothing."""

import dataclasses

import numpy as np
import pytest

import heqcore as heq

pytestmark = pytest.mark.filterwarnings("ignore:the grid may be too coarse")

TOLERANCE, T_END, LENGTH = 1e-4, 4.0, 12.0
NAMES = ("u", "v", "w")


@dataclasses.dataclass(frozen=True)
class Units:
    """A field is stored as its ``size`` times the sum of its value and its ``level``."""

    sizes: tuple = (1.0, 1.0, 1.0)
    levels: tuple = (0.0, 0.0, 0.0)
    length: float = 1.0
    time: float = 1.0
    energy: float = 1.0


@dataclasses.dataclass(frozen=True)
class RandomModel:
    """Its texts are of the plain values u0, v0 and w0, the position x0 and y0, and the time t0."""

    density: str
    fields: tuple
    starts: tuple
    shape: tuple
    settings: dict

    @classmethod
    def drawn(cls, seed):
        generator = np.random.default_rng(seed)

        def number(low, high):
            return round(float(generator.uniform(low, high)), 3)

        def one_of(*choices):
            return choices[generator.integers(len(choices))]

        names, terms, fields, starts = [f"{n}0" for n in NAMES[: one_of(1, 2, 2, 3)]], [], [], []
        shape = one_of((48,), (48,), (20, 20), (64, 64))
        for index, name in enumerate(names):
            other = names[index - 1]
            wells = (
                f"({name}^2 - 1)^2/4",
                f"{name}^4/4 + {number(-1, 0.5)}*{name}^2/2 + {number(-0.3, 0.3)}*{name}^3",
                f"(1 + {name})*log(1 + {name}) + (1 - {name})*log(1 - {name}) - {number(1, 1.4)}*{name}^2",
                f"exp({name}) - {name}",
            )
            terms.append(one_of(*wells[: 2 if shape == (64, 64) else 4]))
            if index:
                terms.append(f"{number(0.1, 0.5)}*" + one_of(f"{name}*{other}", f"{name}^2*{other}^2"))
            plain = shape == (64, 64)
            fields.append(
                {
                    "conserved": one_of(False, True),
                    "mobility": "1" if plain else one_of("1", "0.4", f"1 + {name}^2"),
                    "source": "0" if plain else one_of("0", "0", f"-0.2*{other} + 0.1*sin(t0)"),
                }
            )
            wave = " + ".join(
                f"{number(0.05, 0.15)}*cos({k}*pi*{axis}0/6 + {number(0, 6)})"
                for axis in "xy"[: len(shape)]
                for k in (1, 2)
            )
            starts.append(one_of(f"{number(-0.2, 0.2)} + {wave}", wave if not index else "0", wave))
        settings = one_of({}, {}, {"boundary": "no_flux"}, {"method": "finite_volume"})
        return cls(" + ".join(terms), tuple(fields), tuple(starts), shape, {} if plain else settings)

    def solved(self, units=Units(), stranger=None, **time):
        """The plain values at the end. A ``stranger`` is the size of a further, uncoupled field."""
        names = NAMES[: len(self.fields)]
        stored = list(zip(names, units.sizes, units.levels, strict=False))
        definitions = {f"{name}0": f"{name}/{size!r} - {level!r}" for name, size, level in stored}
        parameters = {f"{axis}0": f"{axis}/{units.length!r}" for axis in "xy"[: len(self.shape)]}
        parameters["t0"] = f"t/{units.time!r}"
        gradients = " + ".join(
            f"{(units.length / size) ** 2 / 2!r}*grad2({name})" for name, size, _ in stored
        )
        density, fields, initial = f"{units.energy!r}*({self.density} + {gradients})", {}, {}
        for (name, size, level), field, start in zip(stored, self.fields, self.starts, strict=True):
            mobility = size**2 / (units.energy * units.time) * units.length ** (2 * field["conserved"])
            fields[name] = {
                "conserved": field["conserved"],
                "mobility": f"{mobility!r}*({field['mobility']})",
                "source": f"{size / units.time!r}*({field['source']})",
            }
            initial[name] = f"{size!r}*({level!r} + {start})"
        if stranger:
            density += " + n^2/2 + grad2(n)"
            fields["n"], initial["n"] = {"mobility": 0.01}, f"{stranger!r}*(2 + cos(pi*x0/6))"
        model = heq.GradientFlow(density, fields, parameters, definitions=definitions)
        grid = heq.Grid(self.shape, LENGTH * units.length, **self.settings)
        time = {key: value * units.time if key == "dt" else value for key, value in time.items()}
        result = heq.simulate(model, grid, initial, t_end=T_END * units.time, times=[], **time)
        assert result.status == "completed"
        return [result[name].values[-1] / size - level for name, size, level in stored], int(result.steps)


def assert_same(changed, plain, tolerance=TOLERANCE):
    (fields, steps), (plain_fields, plain_steps) = changed, plain
    for field, expected in zip(fields, plain_fields, strict=True):
        assert np.sqrt(np.mean((field - expected) ** 2)) <= tolerance * np.sqrt(np.mean(expected**2))
    assert steps <= 2 * plain_steps + 10


def decades(generator, count=None):
    drawn = 10 ** generator.uniform(-30, 30, count)
    return tuple(drawn.tolist()) if count else drawn


def seeds(quick, total):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))]


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_units_levels_and_an_uncoupled_field_change_nothing(seed):
    model, generator = RandomModel.drawn(seed), np.random.default_rng([seed, 1])
    plain = model.solved()
    assert_same(model.solved(Units(sizes=decades(generator, 3))), plain)
    assert_same(
        model.solved(Units(length=decades(generator), time=decades(generator), energy=decades(generator))),
        plain,
    )
    assert_same(model.solved(stranger=decades(generator)), plain)
    assert_same(model.solved(Units(levels=tuple((10 ** generator.uniform(1, 5, 3)).tolist()))), plain)


@pytest.mark.parametrize(("size", "level"), [(1e-30, 0), (1e-3, 0), (1e30, 0), (2, 1)])
def test_a_wetting_wall_does_not_depend_on_the_units_of_its_field(size, level):
    def solved(size, level):
        density = f"(p^2 - 1)^2/4 + grad2(c)/{2 * size**2}"
        fields = {"c": {"conserved": True, "mobility": size**2}}
        model = heq.GradientFlow(density, fields, definitions={"p": f"c/{size} - {level}"})
        grid, start = heq.Grid((24, 24), 16, boundary="no_flux"), f"{size}*({level} + tanh(x - 8))"
        result = heq.simulate(model, grid, start, t_end=4, walls={"y_low": {"energy": "(3*p - p^3)/5"}})
        return result.c.values[-1] / size - level

    np.testing.assert_allclose(solved(size, level), solved(1, 0), atol=TOLERANCE)


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_nor_do_they_with_fixed_steps(seed):
    model, generator = RandomModel.drawn(100 + seed), np.random.default_rng([seed, 2])
    time = {"dt": 0.125, "scheme": ("radau5", "gauss4")[seed % 2]}
    units = Units(
        decades(generator, 3), length=decades(generator), time=decades(generator), energy=decades(generator)
    )
    plain = model.solved(**time)
    assert_same(model.solved(units, **time), plain, 1e-6)
    assert_same(model.solved(stranger=decades(generator), **time), plain, 1e-6)


def test_a_field_that_rests_at_0_in_its_well_does_not_slow_another():
    def steps(names):
        energy = " + ".join(f"{p}^2*(1 - {p})^2 + grad2({p})" for p in names)
        initial = {p: "hypot(x - 24, y - 24) < 12" if p == "a" else 0 for p in names}
        model = heq.GradientFlow(energy, {p: {} for p in names})
        return heq.simulate(model, heq.Grid([48, 48], 48), initial, t_end=5).steps

    assert steps("ab") < 1.5 * steps("a")
