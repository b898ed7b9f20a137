"""Decodes a chunk of events; the encoder is tracer/probe/writer.c.

Events are coded by prediction, which costs far less than zlib and needs no library to build. A
chunk starts with 4,096 zeroed predictors and a zeroed last event. A head's predictor is number
`(head * 0x9E3779B1 mod 2**32) >> 20`. It holds the two heads that most recently followed that head,
and the three operands that it last had. An event is a control byte, then what was not predicted:

    Bits  For     0                1                        2                       3
    0-1   head    the first guess  the second guess         4 bytes follow          (as 2)
    2-3   object  the predictor's  the last event's object  the last event's value  a difference
    4-5   key     the predictor's  0                        the last event's key    a difference
    6-7   value   the predictor's  0                        the last event's value  a difference

The guesses are those of the last event's head. Unless the head was the first guess, it becomes
that, and the old one the second. A difference is from the predictor's operand, modulo 2**32,
zigzag-coded, 7 bits to a byte with the low bits first.
"""

from array import array

from atomicinfer.tracefile.events import Layout

WORDS = 4  # to an event: operation and site, object, key, value

# A predictor: the two likeliest events to come next, and this event's last three operands.
_PREDICTOR_WORDS = 5
_PREDICTOR_BITS: int = Layout.PREDICTOR_BITS
_MASK = 0xFFFFFFFF
_MULTIPLIER = 0x9E3779B1
# An event takes at most this many bytes, so padding makes every read safe until the next check.
_PADDING = bytes(20)


def decode(payload: bytes, count: int) -> "array[int]":
    """The events as a flat array of WORDS words each. Bad bytes raise ValueError."""
    decoded = array("I", [0]) * (WORDS * count)
    out = decoded
    table = array("I", bytes(4 * _PREDICTOR_WORDS << _PREDICTOR_BITS))
    data = payload + _PADDING
    size = len(payload)
    at = seen = last_object = last_key = last_value = 0
    for index in range(0, 4 * count, 4):
        if at >= size:
            raise ValueError("it holds fewer events than it says")
        modes = data[at]
        at += 1
        word = table[seen]
        if modes & 3:
            word = table[seen + 1]
            if modes & 2:
                word = 0
                for shift in range(0, 32, 8):
                    byte = data[at]
                    word |= byte << shift
                    at += 1
            table[seen + 1] = table[seen]
            table[seen] = word
        out[index] = word
        seen = ((word * _MULTIPLIER & _MASK) >> (32 - _PREDICTOR_BITS)) * _PREDICTOR_WORDS
        for column in range(1, 4):
            mode = modes >> 2 * column & 3
            if mode == 0:
                word = table[seen + 1 + column]
            elif mode == 1:
                word = last_object if column == 1 else 0
            elif mode == 2:
                word = last_key if column == 2 else last_value
            else:
                word = 0
                for shift in range(0, 35, 7):
                    byte = data[at]
                    word |= (byte & 127) << shift
                    at += 1
                    if byte < 128:
                        break
                word = (table[seen + 1 + column] + (word >> 1 ^ (word & 1) * _MASK)) & _MASK
            out[index + column] = table[seen + 1 + column] = word
        last_object = out[index + 1]
        last_key = out[index + 2]
        last_value = out[index + 3]
    if at != size:
        raise ValueError("its length does not fit its events")
    return decoded
