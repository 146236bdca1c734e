import numpy as np
import pytest
from pyriemann.artifact_detection import Potato as ReferencePotato
from pyriemann.estimation import XdawnCovariances
from pyriemann.spatialfilters import Xdawn
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from craniux.engines.speller import classifiers as erp
from craniux.engines.speller.potato import fit_potato
from craniux.numerics import riemann

MIXING = np.random.default_rng(0).normal(size=(6, 6)) + 2 * np.eye(6)


def made_epochs(seed, count=240):
    rng = np.random.default_rng(seed)
    targets = np.arange(count) % 6 == 0
    sources = rng.normal(size=(count, 6, 40))
    sources[targets, 0] += np.exp(-0.5 * ((np.arange(40) - 20) / 4) ** 2)
    return MIXING @ sources, targets


def test_xdawn_covariances_and_their_classifier_match_pyriemann(monkeypatch):
    monkeypatch.setattr(erp, "SHRINKAGE", 0.0)
    (epochs, targets), (unseen, truth) = made_epochs(1), made_epochs(2)
    reference = make_pipeline(XdawnCovariances(2), TangentSpace(), LogisticRegression()).fit(epochs, targets)
    scores = erp.riemann_scores(erp.fit_riemann(epochs, targets, 2), unseen)
    assert scores == pytest.approx(reference.decision_function(unseen), abs=0.01)
    assert roc_auc_score(truth, scores) > 0.85


def test_voting_svms_match_pyriemann_and_scikit_learn():
    (epochs, targets), (unseen, truth) = made_epochs(1), made_epochs(2)
    spatial = Xdawn(2, classes=[True]).fit(epochs, targets)
    spread = spatial.transform(epochs).std(axis=(0, 2))[:, None]
    known, new = ((spatial.transform(each) / spread).reshape(240, -1) for each in (epochs, unseen))
    shares = [np.append(np.flatnonzero(targets), np.flatnonzero(~targets)[first::5]) for first in range(5)]
    votes = [SVC(kernel="linear", C=1 / 80).fit(known[each], targets[each]).decision_function(new) for each in shares]
    scores = erp.svm_scores(erp.fit_svms(epochs, targets, 2), unseen)
    assert scores == pytest.approx(np.tanh(votes).mean(axis=0), abs=0.01)
    assert roc_auc_score(truth, scores) > 0.85


@pytest.mark.parametrize("method", erp.METHODS)
def test_a_classifier_learns_nothing_from_epochs_without_a_response(method):
    fit, score = erp.METHODS[method]
    noise, targets = np.random.default_rng(3).normal(size=(2, 600, 6, 40)), np.arange(600) % 6 == 0
    assert 0.38 < erp.area_under_curve(targets, score(fit(noise[0], targets, 2), noise[1])) < 0.62


def test_auc_matches_scikit_learn_with_ties():
    rng = np.random.default_rng(0)
    targets = rng.random(200) < 0.2
    scores = rng.integers(0, 5, 200) + targets
    assert erp.area_under_curve(targets, scores) == pytest.approx(roc_auc_score(targets, scores))


def test_dependent_channels_are_named():
    signal = np.random.default_rng(0).normal(size=(5, 500)) * np.array([[1], [1e3], [1], [1], [0.1]])
    assert erp.dependent_channels(np.cov(signal)) == []
    signal[3] = 2 * signal[0]
    assert erp.dependent_channels(np.cov(signal)) == [0, 3]
    signal[2] = 7
    assert erp.dependent_channels(np.cov(signal)) == [2]


def covariances(seed, count, gain=1.0):
    sources = np.random.default_rng(seed).normal(size=(count, 6, 50))
    sources[:, 1] *= gain
    return riemann.covariance(MIXING @ sources)


def test_the_potato_matches_pyriemann():
    rest, later = covariances(1, 300), np.concatenate([covariances(2, 200), covariances(3, 50, gain=3)])
    potato, reference = fit_potato(rest, 2.5), ReferencePotato(threshold=2.5).fit(rest)
    ours = np.array([potato.deviation(each) for each in later])
    assert ours == pytest.approx(reference.transform(later), abs=0.35)
    assert (ours[:200] > 2.5).mean() < 0.03 and (ours[200:] > 2.5).all()


def test_the_potato_ignores_artefacts_in_the_rest_and_follows_a_slow_change():
    rest = covariances(1, 80)
    rest[20:40] = covariances(2, 20, gain=10)
    potato = fit_potato(rest, 2.5)
    changed = covariances(3, 50, gain=2.5)
    assert np.mean([potato.deviation(each) > 2.5 for each in changed]) > 0.9
    for step, gain in enumerate(np.linspace(1, 2.5, 400)):
        (window,) = covariances(10 + step, 1, gain)
        if (deviation := potato.deviation(window)) <= 2.5:
            potato.absorb(window, deviation, 0.02)
    assert np.mean([potato.deviation(each) > 2.5 for each in changed]) < 0.1
