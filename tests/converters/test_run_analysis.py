"""What an analyst does from Python."""

import h5py
import numpy as np
import pytest

import craniux


def test_parameters_and_models_as_they_stood(awkward):
    assert [awkward.parameters_at(block)["processing.gain"] for block in (0, 9, 10, 19, 20, 39)] == [1, 1, 2, 2, 3, 3]
    assert awkward.parameters_at(9)["processing.a"] is None
    assert [awkward.parameters_at(block)["processing.a"]["b"][0, 1] for block in (10, 19, 20)] == [2, 2, 3]
    assert awkward.parameters_at(0)["acquisition.exclude"] == []
    with pytest.raises(craniux.CraniuxError, match="from 0 to 39"):
        awkward.parameters_at(40)


def test_the_parameters_explain_the_outputs(awkward):
    gains = np.array([awkward.parameters_at(block)["processing.gain"] for block in awkward.blocks])
    np.testing.assert_allclose(awkward["processing.control"].values, gains[:, None] * awkward.signal()[24::25, :2])


def test_times(awkward):
    np.testing.assert_allclose(awkward["processing.word"].times, np.arange(0.1, 4, 0.5))
    np.testing.assert_allclose(awkward["acquisition.force"].times, np.arange(1, 201) / 50)
    assert awkward["processing.word"].at(7) == "=1+1"


def test_trials(awkward):
    trials = awkward.trials()
    np.testing.assert_allclose([trials["start_time"], trials["stop_time"]], [[0.5, 1.5, 2.5, 3.5], [1, 2, 3, 4]])
    np.testing.assert_array_equal(trials["seconds"], [np.nan, 0.5, 0.5, 0.5])
    assert trials["target"][trials["hit"].argmax()] == [1, 19]


def test_an_mne_raw_is_lazy_and_outlives_the_run(awkward_path):
    with craniux.open_run(awkward_path) as run:
        raw, volts = run.to_mne(), run.signal().T * 1e-6
    assert not raw.preload
    np.testing.assert_allclose(raw.copy().pick([3, 0]).crop(1, 2).get_data(), volts[[3, 0], 250:501])
    referenced = raw.set_eeg_reference(projection=True, verbose="error").apply_proj(verbose="error").get_data("eeg")
    np.testing.assert_allclose(referenced, volts[:4] - volts[:4].mean(axis=0), atol=1e-12)


def test_h5py_can_have_the_file_open_too(awkward_path):
    with h5py.File(awkward_path) as before, craniux.open_run(awkward_path) as run:
        assert len(before["acquisition/raw"]) == len(run.raw)
    with craniux.open_run(awkward_path) as run, h5py.File(awkward_path) as after:
        assert len(after["acquisition/raw"]) == len(run.raw)
