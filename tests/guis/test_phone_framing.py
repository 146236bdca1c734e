import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux.guis.phone.framing import MAX_MESSAGE_BYTES, Joiner, split


@given(st.lists(st.binary(max_size=50).map(lambda part: part * len(part)), max_size=4), st.integers(20, 512))
def test_messages_come_back_whole_from_pieces_of_any_size(messages, size):
    pieces, joiner = [piece for message in messages for piece in split(message, size)], Joiner()
    assert all(len(piece) <= size for piece in pieces)
    assert [found for piece in pieces if (found := joiner.take(piece)) is not None] == messages


@given(st.integers(0, 105))
def test_a_missing_piece_is_noticed(place):
    pieces, joiner = split(bytes(2000), 20) * 2, Joiner()
    del pieces[place]
    with pytest.raises(ValueError, match="missing"):
        for piece in pieces:
            assert joiner.take(piece) is None


def test_a_message_over_the_limit_is_refused():
    joiner = Joiner()
    with pytest.raises(ValueError, match="over the limit"):
        for piece in split(bytes(MAX_MESSAGE_BYTES + 1), 244):
            joiner.take(piece)
