"""Random and mutated bytes: no crash, no hang, no unbounded buffer, and the next sound frame is read."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgecal._mca.codecs import Damage, amptek, atom, kromek, medusa
from edgecal_hil._devices import amptek as virtual_amptek
from edgecal_hil._devices import atom as virtual_atom
from edgecal_hil._devices import kromek as virtual_kromek
from edgecal_hil._devices import medusa as virtual_medusa
from tests.onboard.mca import examples

SOUND = {
    amptek: [examples.DP5G_SPECTRUM, examples.DP5G_STATUS, examples.DP5_REJECTION],
    atom: [examples.ATOM_CHUNK, examples.ATOM_STATUS, examples.ATOM_OK],
    kromek: [examples.KROMEK_SPECTRUM, examples.KROMEK_STATUS],
    medusa: [examples.MEDUSA_SENTENCE],
}
every_codec = pytest.mark.parametrize("codec", SOUND, ids=lambda codec: codec.__name__.rpartition(".")[2])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def frames(found):
    return [pickle.dumps(item) for item in found if not isinstance(item, Damage)]


def feed(codec, decoder, data, size):
    found = []
    for start in range(0, len(data), size):
        found += decoder.feed(data[start : start + size])
        assert decoder.buffered <= codec.LONGEST_FRAME
    found += decoder.flush()
    assert decoder.buffered == 0
    return found


@st.composite
def mutated(draw, codec):
    data = bytearray(
        b"".join(draw(st.lists(st.sampled_from(SOUND[codec]) | st.binary(max_size=40), max_size=5)))
    )
    for _ in range(draw(st.integers(0, 5))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 20))] = draw(st.binary(max_size=8))
    return bytes(data)


@every_codec
@seeded
@given(data=st.data(), size=st.integers(7, 9000))
def test_mutated_stream_then_recovery(codec, data, size):
    decoder = codec.Decoder()
    feed(codec, decoder, data.draw(mutated(codec)), size)
    sound = SOUND[codec][0]
    assert (
        frames(feed(codec, decoder, sound, size)) == frames(feed(codec, codec.Decoder(), sound, 9000)) != []
    )


@every_codec
@pytest.mark.parametrize("size", [1, 2, 3, 5, 64])
def test_splitting_changes_nothing(codec, size):
    stream = b"".join(SOUND[codec] * 2)
    found = feed(codec, codec.Decoder(), stream, size)
    assert len(found) == 2 * len(SOUND[codec])
    assert frames(found) == frames(feed(codec, codec.Decoder(), stream, len(stream)))


@every_codec
def test_no_flipped_bit_changes_a_value(codec):
    sound = SOUND[codec][0]
    expected = frames(feed(codec, codec.Decoder(), sound, 9000))
    for at in {*range(min(len(sound), 60)), *range(0, len(sound), 97), len(sound) - 2, len(sound) - 1}:
        for bit in range(8):
            spoiled = sound[:at] + bytes([sound[at] ^ 1 << bit]) + sound[at + 1 :]
            assert frames(feed(codec, codec.Decoder(), spoiled, 9000)) in ([], expected)


@every_codec
def test_a_megabyte_of_noise_or_of_one_endless_frame(codec):
    assert frames(feed(codec, codec.Decoder(), np.random.default_rng(1).bytes(2**20), 4096)) == []
    assert frames(feed(codec, codec.Decoder(), SOUND[codec][0][:8] + b"1," * 2**19, 4096)) == []
    assert frames(feed(codec, codec.Decoder(), SOUND[codec][0][:6] * 10_000, 4096)) == []


@seeded
@given(
    kind=st.integers(0, 255),
    small=st.integers(0, 5),
    payload=st.binary(max_size=70),
    text=st.text(",.-019e", max_size=30),
)
def test_any_payload_under_a_right_checksum(kind, small, payload, text):
    """Mutation rarely gets past a checksum, so this reaches the parsers behind it."""
    padded = payload.ljust(8300, b"\xff")
    streams = {
        amptek: virtual_amptek.frame(kind, small, payload) + virtual_amptek.frame(0x80, 1, padded[:64]),
        atom: virtual_atom.frame(small, payload),
        kromek: b"".join(
            virtual_kromek.frame(report, padded[:size]) for report, size in ((0xC0, 51), (0xC2, 8246))
        ),
        medusa: virtual_medusa.sentence("MSSPE", text),
    }
    for codec, stream in streams.items():
        for item in feed(codec, codec.Decoder(), stream, 9000):
            assert np.all(getattr(item, "counts", 0) >= 0)
    dead_time_s = atom.parse_settings(f"RISE {text} FALL 1 F {text} t {text} ").dead_time_per_pulse_s
    assert dead_time_s is None or dead_time_s > 0
