from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from craniux import Examples, wire
from craniux.engine.state import freeze, thaw

ARRAYS = arrays.arrays(
    st.one_of(
        arrays.integer_dtypes(), arrays.floating_dtypes(), arrays.boolean_dtypes(), arrays.complex_number_dtypes()
    ),
    arrays.array_shapes(min_dims=0, min_side=0, max_dims=3, max_side=4),
)
LEAVES = st.one_of(st.none(), st.booleans(), st.integers(-(2**63), 2**63), st.floats(), st.text(), st.binary(), ARRAYS)
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3))


@given(VALUES)
def test_any_mix_of_arrays_numbers_and_text_comes_back(value):
    np.testing.assert_equal(wire.unpack(wire.pack(value)), value)


@given(ARRAYS)
def test_an_array_keeps_its_type_and_shape_whatever_its_memory_order(array):
    back = wire.unpack(wire.pack(array.T))
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())


@given(VALUES, st.data())
def test_a_damaged_message_is_refused_or_is_plain_data(value, data):
    packed = bytearray(wire.pack(value))
    with pytest.raises(wire.MalformedMessageError):
        wire.unpack(bytes(packed[:-1]))
    packed[data.draw(st.integers(0, len(packed) - 1))] = data.draw(st.integers(0, 255))
    try:
        decoded = wire.unpack(bytes(packed))
    except wire.MalformedMessageError:
        return
    assert wire.pack(decoded)


def test_nesting_has_a_limit():
    value = 0
    for _ in range(wire.MAX_NESTING):
        value = [value]
    wire.check_nesting(value)
    with pytest.raises(wire.MalformedMessageError, match="limit of 32"):
        wire.check_nesting([value])


def test_state_comes_back_with_its_types():
    examples = Examples(most=300)
    for number in range(700):
        examples.add(value=[number, 0.5])
    state = {
        "rng": np.random.default_rng(1),
        "parts": [(1, {2}), deque([1], 3), {4: np.float32(1)}],
        "examples": examples,
    }
    back = thaw(wire.unpack(wire.pack(freeze(state))))
    assert repr(back["parts"]) == repr(state["parts"])
    assert back["rng"].random() == state["rng"].random()
    assert list(back["examples"]["value"][:, 0]) == list(range(400, 700))


def test_stored_state_cannot_name_a_class_that_runs_code():
    with pytest.raises(wire.CraniuxError, match="does not define"):
        thaw({"__type__": "enum", "class": "os:system", "value": "true"})


@given(st.lists(st.tuples(st.sampled_from(["<f8", ">f4", "<i2", "?"]), st.integers(0, 300), st.booleans()), max_size=4))
def test_a_message_in_parts_is_the_message(layouts):
    sent_arrays = [np.arange(rows * 101).astype(kind).reshape(rows, 101) for kind, rows, _ in layouts]
    sent_arrays = [each.T if turned else each for each, (*_, turned) in zip(sent_arrays, layouts, strict=True)]
    parts = wire.PartsEncoder().encode({"before": "text", "arrays": sent_arrays, "after": [1, None]})
    for packed in (b"".join(parts), memoryview(bytearray(b"".join(parts)))):
        taken = wire.unpack(packed)
        assert (taken["before"], taken["after"]) == ("text", [1, None])
        for got, sent in zip(taken["arrays"], sent_arrays, strict=True):
            np.testing.assert_array_equal(got, sent, strict=True)
            assert (got.flags.aligned, got.flags.writeable) == (True, True)
