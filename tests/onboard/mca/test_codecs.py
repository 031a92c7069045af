import pytest

from edgecal._mca.codecs import Damage, amptek, atom, kromek, medusa
from edgecal_hil._devices.amptek import frame as amptek_frame
from edgecal_hil._devices.atom import frame as atom_frame
from edgecal_hil._devices.medusa import sentence
from tests.onboard.mca import examples
from tests.onboard.mca.examples import hexa


def decode(codec, data):
    decoder = codec.Decoder()
    return decoder.feed(data) + decoder.flush()


@pytest.mark.parametrize(
    ("codec", "message", "expected"),
    [
        (amptek, amptek.Request.SPECTRUM_AND_STATUS, "F5 FA 02 03 00 00 FE 0C"),
        (amptek, amptek.Request.CLEAR, "F5 FA F0 01 00 00 FD 20"),
        (amptek, amptek.Request.ENABLE, "F5 FA F0 02 00 00 FD 1F"),
        (amptek, amptek.Request.DISABLE, "F5 FA F0 03 00 00 FD 1E"),
        (atom, atom.Command.SETTINGS, "FF FE 03 2D 69 6E 66 15 3A A5"),
        (atom, atom.Command.START, "FF FE 03 2D 73 74 61 7E 5F A5"),
        (atom, atom.Command.CLEAR, "FF FE 03 2D 72 73 74 EC 60 A5"),
        (atom, atom.Command.SHOW, "FF FE 03 2D 73 68 6F F7 5B A5"),
        (kromek, kromek.Request.SPECTRUM, "07 00 00 07 C1 00 00"),
        (kromek, kromek.Request.NO_COMPRESSION, "0D 00 00 07 4F 00 09 08 00 00 00 00 00"),
    ],
)
def test_requests(codec, message, expected):
    assert codec.encode(message) == hexa(expected)


def test_amptek_status():
    assert decode(amptek, examples.DP5G_STATUS) == [
        amptek.Status(
            70000, 66052, 12345, None, 12400, 1234, -5.0, enabled=True, preset_reached=False, rebooted=True
        )
    ]
    assert decode(amptek, examples.MCA8000D_STATUS)[0].live_ms == 12000


@pytest.mark.parametrize(("model", "temperature_c"), [(0, 21.85), (2, -5.0)])
def test_amptek_detector_temperature_applies_to_some_models(model, temperature_c):
    block = bytearray(examples.DP5G_BLOCK)
    block[32:34], block[39] = (2950).to_bytes(2, "big"), model
    assert decode(amptek, amptek_frame(0x80, 1, bytes(block)))[0].temperature_c == temperature_c


def test_amptek_spectrum():
    (reply,) = decode(amptek, examples.DP5G_SPECTRUM)
    assert reply.counts.tolist() == [1, 66051] + [0] * 254
    assert reply.status.real_ms == 12400


def test_amptek_other_replies():
    shared = hexa("F5 FA FF 0C 00 00 FD 06")
    replies = decode(amptek, examples.DP5_OK + shared + examples.DP5_REJECTION + examples.DP5_READ_BACK)
    assert [reply.refusal for reply in replies[:3]] == [None, None, "error 5"]
    assert replies[3] == amptek.Other((0x82, 7), b"MCAC=1024;")


def test_amptek_sync_bytes_in_data_and_a_length_that_does_not_fit():
    data = (examples.DP5_OK + b"\0") * 85 + bytes(3)
    (reply,) = decode(amptek, amptek_frame(0x81, 1, data))
    assert reply.counts.size == 256
    assert decode(amptek, amptek_frame(0x81, 3, bytes(768))) == []


def test_atom_frames():
    frames = (examples.ATOM_OK, examples.ATOM_STATUS, examples.ATOM_SHORT_STATUS, examples.ATOM_ESCAPED_CRC)
    assert decode(atom, b"".join(frames)) == [
        atom.Text("-ok\r\n"),
        atom.Status(60, 12),
        atom.Status(60, None),
        atom.Status(178, None),
    ]
    (chunk,) = decode(atom, examples.ATOM_CHUNK)
    assert (chunk.first_channel, chunk.counts.tolist()) == (64, [1, 254, 42493, 70000])


def test_atom_escaped_escape_is_not_unescaped_twice():
    (chunk,) = decode(atom, atom_frame(1, hexa("00 00 FD 01 FD 02")))
    assert chunk.counts.tolist() == [0x02FD01FD]


def test_atom_chunk_beyond_the_last_channel_is_damage():
    assert isinstance(decode(atom, atom_frame(1, hexa("FF 1F") + bytes(8)))[0], Damage)


def test_atom_settings_of_a_real_unit(data):
    text = (data / "facts/captures/atomspectra_inf_reply.txt").read_text()
    settings = atom.parse_settings(text)
    assert settings.dead_time_per_pulse_s == pytest.approx(2.79e-6, abs=5e-9)
    assert (settings.temperature_c, settings.elapsed_s, settings.tuning_lost) == (29.5, 50293, False)
    for end in range(len(text)):
        assert atom.parse_settings(text[:end]).dead_time_per_pulse_s in (None, settings.dead_time_per_pulse_s)


def test_atom_settings_of_a_unit_that_lost_its_tuning():
    assert atom.parse_settings("VERSION 9 F 1.00 RISE 0 FALL 0 T1 OFF T2 -3.5 ") == atom.Settings(
        None, -3.5, None, True
    )


def test_kromek_replies():
    status, spectrum = decode(kromek, examples.KROMEK_STATUS + examples.KROMEK_SPECTRUM)
    assert status == kromek.Status(23)
    assert (spectrum.real_ms, spectrum.counts.tolist()) == (1000, [1, 258] + [0] * 4094)


def test_kromek_reply_without_crc_needs_silence_after_it():
    bare = examples.KROMEK_SPECTRUM[:-2] + b"\0\0"
    decoder = kromek.Decoder()
    assert decoder.feed(bare) == []
    assert decoder.flush()[0].counts[1] == 258
    assert all(isinstance(item, Damage) for item in decode(kromek, bare[:12] + b"\7\7" + bare[12:]))


def test_kromek_zero_crc_is_damage_from_a_device_that_sends_crcs():
    found = decode(kromek, examples.KROMEK_STATUS + examples.KROMEK_SPECTRUM[:-2] + b"\0\0")
    assert [item for item in found if not isinstance(item, Damage)] == [kromek.Status(23)]


@pytest.mark.parametrize("ending", [b"*6E\r\n", b"*6E\n", b"*6e\r", b"*6E"])
def test_medusa_sentence(ending):
    (measurement,) = decode(medusa, examples.MEDUSA_SENTENCE[:-3] + ending)
    assert (measurement.unix_time_ms, measurement.real_time_s, measurement.live_time_s) == (
        17 * 10**11,
        1,
        0.99,
    )
    assert measurement.counts.tolist() == [0, 12, 7, 1]


def test_medusa_vendor_examples(data):
    (measurement,) = decode(medusa, (data / "facts/captures/medusa_nmea_examples.txt").read_bytes())
    assert (measurement.counts.size, measurement.counts[2], measurement.live_time_s) == (64, 574, 0.982)


@pytest.mark.parametrize(
    "fields",
    [
        (1, 1, 3, 5, 5),
        (1, 1, 2, 5, -5),
        (1, 2, 2, 5, 5),
        (0, 0, 2, 5, 5),
        ("nan", 1, 1, 5),
        (1, 1, 1, "9" * 30),
    ],
)
def test_medusa_nonsense_with_a_right_checksum_is_damage(fields):
    assert [type(item) for item in decode(medusa, sentence("MSSPE", 17, *fields))] == [Damage]
