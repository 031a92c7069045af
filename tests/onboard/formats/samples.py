"""Small simulated spectrum files, written here without edgecal's writers."""

import json
import struct

import numpy as np

_CHANNEL = np.arange(256)
COUNTS = np.random.default_rng(1).poisson(
    400 * np.exp(-_CHANNEL / 50) + 5000 * np.exp(-0.5 * ((_CHANNEL - 120) / 5) ** 2) + 3
)
COUNTS[:2] = 0
BACKGROUND = COUNTS // 7
LIVE_S, REAL_S = 300.5, 310.0


def lines(values):
    return "".join(f"{value}\n" for value in values)


def tka(counts=COUNTS):
    return lines([LIVE_S, REAL_S, *counts[2:]])


def spe(counts=COUNTS, first=0):
    head = f"$SPEC_ID:\nMüller, 20 °C\n$MEAS_TIM:\n{LIVE_S} {REAL_S}\n"
    return f"{head}$DATA:\n{first} {first + len(counts) - 1}\n{lines(counts)}"


def mca(counts=COUNTS):
    head = f"<<PMCA SPECTRUM>>\nLIVE_TIME - {LIVE_S}\nREAL_TIME - {REAL_S}\n"
    return f"{head}<<DATA>>\n{lines(counts)}<<END>>\n"


def iec(counts=COUNTS):
    header = ["SYSTEM  NAI        0   0     0", f"{LIVE_S:14.7E}{REAL_S:14.7E}{len(counts):6}", *[""] * 56]
    padded = [*counts, 0, 0, 0, 0]
    rows = [f"{i:6}" + "".join(f"{n:10}" for n in padded[i : i + 5]) for i in range(0, len(counts), 5)]
    return lines(f"A004{record:64}" for record in header + rows)


def table(counts=COUNTS):
    head = f"Channels,{len(counts)}\nLive time (s),{LIVE_S}\nReal time (s),{REAL_S}\nChannel,Energy,Counts\n"
    return head + lines(f"{i},{2.5 * i},{n}" for i, n in enumerate(counts))


def npes(counts=COUNTS, packages=1):
    def stored(values, time):
        return {"numberOfChannels": len(values), "measurementTime": time, "spectrum": values.tolist()}

    result = {"energySpectrum": stored(counts, LIVE_S), "backgroundEnergySpectrum": stored(BACKGROUND, 900)}
    return json.dumps({"schemaVersion": "NPESv2", "data": [{"resultData": result}] * packages}, indent=1)


def becqmoni(counts=COUNTS, live=LIVE_S):
    points = lines(f"<DataPoint>{n}</DataPoint>" for n in counts)
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<ResultDataFile><ResultDataList><ResultData>\n'
        f"<EnergySpectrum><NumberOfChannels>{len(counts)}</NumberOfChannels>\n<LiveTime>{live}</LiveTime>\n"
        f"<MeasurementTime>{REAL_S}</MeasurementTime>\n<Spectrum>\n{points}</Spectrum></EnergySpectrum>\n"
        "</ResultData></ResultDataList></ResultDataFile>\n"
    )


def n42(*measurements, compression="None"):
    """Each measurement is its class, such as Foreground, and the numbers of its ChannelData."""
    body = lines(
        f'<RadMeasurement id="m{i}"><MeasurementClassCode>{kind}</MeasurementClassCode>'
        f"<RealTimeDuration>PT{REAL_S}S</RealTimeDuration>"
        f'<Spectrum id="s{i}" radDetectorInformationReference="A">'
        f'<LiveTimeDuration>PT{LIVE_S}S</LiveTimeDuration><ChannelData compressionCode="{compression}">'
        f"{' '.join(map(str, counts))}</ChannelData></Spectrum></RadMeasurement>"
        for i, (kind, counts) in enumerate(measurements or [("Foreground", COUNTS)])
    )
    return (
        '<?xml version="1.0"?>\n<RadInstrumentData xmlns="http://physics.nist.gov/N42/2011/N42">\n'
        '<RadDetectorInformation id="A"><RadDetectorCategoryCode>Gamma</RadDetectorCategoryCode>'
        f"</RadDetectorInformation>\n{body}</RadInstrumentData>\n"
    )


def lsrm(counts=COUNTS):
    head = f"SHIFR=Проба\r\nTLIVE={LIVE_S}\r\nTREAL={REAL_S}\r\nCPS={counts.sum() / LIVE_S:.4f}\r\nSPECTR="
    return head.encode("cp1251") + counts.astype("<i4").tobytes()


def chn(counts=COUNTS):
    ticks = int(REAL_S * 50), int(LIVE_S * 50)
    head = struct.pack("<hHH2sii12sHH", -1, 1, 1, b"00", *ticks, b"01Jan2611200", 0, len(counts))
    return head + counts.astype("<u4").tobytes()


def paper(name="Sum"):
    """The paper's layout, and the counts behind its sum column for a live time of 2000 s."""
    counts = 4 * np.repeat(COUNTS, 4)
    rows = lines(f"{i};{n / 2000}" + f";{n / 8000}" * 4 for i, n in enumerate(counts, 1))
    return f"\ufeffChannel;{name};D1;D2;D3;D4\n{rows}", counts


TEXT = {
    "s.tka": tka,
    "s.Spe": spe,
    "s.mca": mca,
    "s.iec": iec,
    "s.csv": table,
    "s.json": npes,
    "s.xml": becqmoni,
}
OWN = {**TEXT, "lsrm.spe": lsrm, "s.Chn": chn}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content
