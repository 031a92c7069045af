import json
from functools import cache

import numpy as np
import pytest

from edgecal import InputError, write_spectrum
from edgecal_ground._analysis.crystals import fit_crystals
from studies import paper_crystals
from tests.ground.analysis import cases

MODEL = "rll-4x4l"


@cache
def spectra():
    parameters = (paper_crystals.TRUTH.mean(axis=0), *paper_crystals.TRUTH)
    return [
        cases.spectrum(MODEL, tuple(row), crystal=number or None, counts=5e6 if number else 2e7)
        for number, row in enumerate(parameters)
    ]


@pytest.fixture
def paper_files(tmp_path):
    """Gross and background rates, laid out as the paper's files are."""
    room = np.outer(np.exp(-np.arange(1024) / 300), [4, 1, 1, 1, 1]) * 300
    random = np.random.default_rng(1)
    gross = np.transpose([each.counts for each in spectra()]) + random.poisson(room)
    for name, rates in (("gr", gross / 1000), ("bg", random.poisson(3 * room) / 3000)):
        rows = [";".join(map(str, [channel, *row])) for channel, row in enumerate(rates, 1)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["Channel;Sum;D1;D2;D3;D4", *rows, ""]), "utf-8-sig")
    return tmp_path / "gr.csv", "--background", tmp_path / "bg.csv", "--model", MODEL


def test_the_papers_files_give_each_crystals_shift(cli, paper_files, tmp_path):
    result = cli(
        "analyse", "crystals", *paper_files, "--live-time", 1000, "--background-live-time", 3000, "--json",
        "--sum-prior", "trap_mev_cm=10:15", "--evaluations", cases.EVALUATIONS, "--plot", tmp_path / "c.svg",
    )  # fmt: skip
    assert result.status == 0 and (tmp_path / "c.svg").exists()
    assert result.err.count("taken as count rates") == 2
    document = json.loads(result.out)
    truths = paper_crystals.true_shifts_kev(cases.bundle(MODEL))
    shifts = [fit["edges"][0]["shift_kev"] for fit in document["crystals"]]
    for number, shift in enumerate(shifts, 1):
        assert shift["low95"] < truths[f"crystal {number}"] < shift["high95"]
    assert max(s["mean"] for s in shifts[:2]) + 2 < min(s["mean"] for s in shifts[2:])

    assert max(draw[2] for draw in document["sum"]["draws"]) <= 15
    assert max(draw[2] for fit in document["crystals"] for draw in fit["draws"]) > 15
    birks = [fit["parameters"]["birks_mev_cm"] for fit in document["crystals"]]
    assert max(each["sd"] for each in birks) < 0.9 * document["sum"]["parameters"]["birks_mev_cm"]["sd"]
    eta = [fit["parameters"]["eta"] for fit in document["crystals"]]
    total_variance = np.mean([each["sd"] ** 2 for each in eta]) + np.var([each["mean"] for each in eta])
    assert document["combined"]["parameters"]["eta"]["sd"] == pytest.approx(total_variance**0.5, rel=0.05)


def test_only_the_papers_method_takes_rates_without_a_live_time(cli, paper_files):
    refused = cli("analyse", "crystals", *paper_files)
    assert refused.status == 2 and "--live-time" in refused.err
    result = cli("analyse", "crystals", *paper_files, "--method", "paper", "--evaluations", 4000, "--json")
    summed = json.loads(result.out)["sum"]
    assert summed["edges"][0]["shift_kev"]["median"] == pytest.approx(-24.6, abs=4)


def test_a_dead_crystal_leaves_the_others_but_no_combination(cli, tmp_path):
    paths = [tmp_path / f"{index}.csv" for index in range(5)]
    for path, spectrum in zip(paths, [*spectra()[:2], *[cases.flat()] * 3], strict=True):
        write_spectrum(path, spectrum)
    result = cli("analyse", "crystals", *paths, "--model", MODEL, "--evaluations", cases.EVALUATIONS)
    lines = result.out.splitlines()
    assert (result.status, lines[0]) == (3, "REJECTED")
    assert "+-" in lines[3] and "rejected: 2.csv" in lines[4] and "combined" not in result.out


def test_a_rejected_sum_ends_the_work():
    document = fit_crystals([cases.flat(), *spectra()[1:]], cases.bundle(MODEL))
    assert (document["status"], document["crystals"], document["combined"]) == ("rejected", [], None)


@pytest.mark.parametrize(
    ("count", "model", "options", "message"),
    [
        (4, MODEL, {}, "needs 5"),
        (5, MODEL, {"backgrounds": [None]}, "backgrounds: .* needs 5"),
        (5, "nai-3x3", {}, "has one crystal"),
        (5, MODEL, {"sum_priors": {"trap": (10, 15)}}, "must be one of"),
        (5, MODEL, {"sum_priors": {"eta": (0.3, 0.6)}}, "within the model's"),
    ],
)
def test_bad_requests(count, model, options, message):
    with pytest.raises(InputError, match=message):
        fit_crystals(spectra()[:count], cases.bundle(model), **options)
