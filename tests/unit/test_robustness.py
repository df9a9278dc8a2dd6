"""No byte string makes a parser raise an unexpected error, hang, or reply with more than the MTU."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.parsers import PARSERS

EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.binary(max_size=4)), max_size=4)


@pytest.mark.parametrize("name", PARSERS)
@given(data=st.binary(max_size=200))
def test_any_bytes(name, data):
    PARSERS[name][0](data)


@pytest.mark.parametrize("name", PARSERS)
@given(which=st.integers(0, 20), edits=EDITS, keep=st.just(1.0) | st.floats(0, 1))
def test_damaged_valid_input(name, which, edits, keep):
    parser, seeds = PARSERS[name]
    data = bytearray(seeds[which % len(seeds)])
    for where, removed, inserted in edits:
        at = int(where * len(data))
        data[at : at + (len(inserted) if removed % 2 else removed)] = inserted
    parser(bytes(data[: int(keep * len(data))]))
