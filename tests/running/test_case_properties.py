"""Seeded property tests of the case reader."""

import functools
import tomllib

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from tumor_firedrake.case import builtin_names, builtin_text, load_case
from tumor_firedrake.case.schema import KEYS
from tumor_firedrake.support.errors import InputError

# Once one of Firedrake's kernels is loaded, the processor flushes subnormal numbers to zero.
floats = functools.partial(st.floats, allow_subnormal=False)

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
names = st.sampled_from([name for name in builtin_names() if "3d" not in name])
keys = st.sampled_from([(table, key) for table in KEYS for key in KEYS[table]])
words = st.sampled_from(["mask", "field", "balls", "obstacle", "x", "q1", "none"])
values = st.recursive(
    floats() | st.integers() | st.booleans() | st.text(max_size=8) | words | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cases")


def load(folder, data, overrides=()):
    (folder / "given.toml").write_bytes(data)
    return load_case(folder / "given.toml", overrides)


def assert_refused_or_stable(folder, data, overrides=()):
    """The only error is an InputError, and what is accepted survives saving."""
    try:
        case = load(folder, data, overrides)
    except InputError as error:
        assert str(error)
    else:
        assert load_case(case.save(folder)) == case


@seeded
@given(names, keys, values)
def test_any_value_of_any_key(folder, name, key, value):
    tables = tomllib.loads(builtin_text(name))
    tables.setdefault(key[0], {})[key[1]] = value
    assert_refused_or_stable(folder, tomli_w.dumps(tables).encode())


@seeded
@given(names, keys, values.map(str))
def test_any_override(folder, name, key, text):
    assert_refused_or_stable(folder, builtin_text(name).encode(), [f"{'.'.join(key)}={text}"])


@seeded
@given(names, st.integers(0, 600), st.integers(0, 600), st.binary(max_size=4))
def test_any_damage(folder, name, start, length, noise):
    data = builtin_text(name).encode()
    assert_refused_or_stable(folder, data[:start] + noise + data[start + length :])


@seeded
@given(
    names,
    st.randoms(use_true_random=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_spelling_does_not_change_the_case(folder, name, random, encoding, newline):
    text = "".join(random.choice([c, c.upper()]) for c in "# é\n" + builtin_text(name))
    assert load(folder, text.replace("\n", newline).encode(encoding)) == load_case(name)


@seeded
@given(st.sampled_from(["chemotaxis", "apoptosis", "consumption"]), floats(0, 1e6))
def test_numbers_are_kept_exactly(folder, key, value):
    case = load_case("glss_cassini", [f"parameters.{key}={value!r}", "refinement=none"])
    assert getattr(load_case(case.save(folder)).parameters, key) == value
