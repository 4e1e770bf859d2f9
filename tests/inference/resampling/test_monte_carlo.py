"""Tests of the Monte Carlo driver used by every resampling test."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drmcvx as drm
from drmcvx.inference.resampling import replicates
from drmcvx.inference.resampling.monte_carlo import Resampler, ResamplingOptions, allocate_outcomes
from drmcvx.utils.exceptions import InterruptionWarning


def draw_uniforms(count, rng):
    return rng.random(count)


def analyse_with_failures(values):
    outcomes = allocate_outcomes(len(values), 1)
    outcomes["statistics"][values <= 0.9, 0] = values[values <= 0.9]
    outcomes["separated"] = values < 0.2
    return outcomes


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(1, 9), st.booleans())
def test_resampler_counts_match_random_streams(seed, total, step, in_pieces):
    draw_count, piece = (7, step) if in_pieces else (step, None)
    resampler = Resampler(
        draw_uniforms, analyse_with_failures, chunk=7, max_draw_count=draw_count, piece=piece, scale=2.0
    )
    resampled = resampler.run(ResamplingOptions("bootstrap", total, seed))

    entropy = replicates.draw_entropy(seed)
    drawn = np.concatenate([replicates.make_chunk_rng(entropy, index).random(7) for index in range(9)])[
        :total
    ]
    test = resampled.test(1.0)
    assert test.pvalue == (1 + np.sum(drawn >= 0.5)) / (1 + total)
    assert (test.n_resamples, test.n_failed) == (total, np.sum(drawn > 0.9))
    assert test.n_separated == np.sum(drawn < 0.2)
    assert [note.kind for note in resampled.notes()] == (["failed-resamples"] if test.n_failed else [])


@pytest.mark.parametrize(
    "run",
    [
        lambda model, **options: model.test(calibration="permutation", **options),
        lambda model, **options: model.test("mean[1] == mean[0] + 0.1", calibration="bootstrap", **options),
        lambda model, **options: model.goodness_of_fit(**options),
    ],
    ids=["beta", "means", "goodness of fit"],
)
def test_results_report_interruption_once(run, monkeypatch):
    def first_chunk_only(work, count, entropy, index, *rows, original=replicates._run_chunk):
        if index:
            raise KeyboardInterrupt
        return original(work, count, entropy, index, *rows)

    monkeypatch.setattr(replicates, "_run_chunk", first_chunk_only)
    model = drm.DRM(oracles.three_normals(), "x")
    with pytest.warns(InterruptionWarning) as caught:
        result = run(model, n_resamples=2000, rng=0, engine="newton")
    (warning,) = caught
    note = warning.message.args[0]
    assert note.kind == "interrupted"
    assert note in result.notes
    assert f"after {result.n_resamples} of 2,000" in note
