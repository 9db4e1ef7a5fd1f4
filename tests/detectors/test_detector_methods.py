"""The property that defines each method."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import mahalanobis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler

from rollwatch.core.dataset import Dataset
from rollwatch.detectors.base import NORMAL, Fleet, Steps, Trace
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.gaussian import Gaussian
from rollwatch.detectors.methods import contrastive, hypersphere, mace, tranad
from rollwatch.detectors.neural.layers import as_normal, divergence
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.detectors.similarity import sharing_in
from rollwatch.errors import InputError
from rollwatch.numerics.training import seeded
from rollwatch.testing.fleet import time_of, toy_dataset, toy_frame, toy_settings, with_fault
from tests.support.toy_fleet import fleet_for


def steps_of(values):
    return Steps(np.asarray(values, np.float32), 0, 60)


def fleet_of_arrays(*arrays, kinds=None):
    labels = np.full(len(arrays[0]), NORMAL) if kinds is None else kinds
    return Fleet(
        tuple(Trace(str(i), i, steps_of(values), labels, 0) for i, values in enumerate(arrays))
    )


def fit(name, fleet, steps=8, **options):
    return DETECTORS.load(name).fit(fleet, toy_settings(name, steps, **options))


def on_a_line(count, seed=0):
    """Four metrics that move together."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, 1)) + 0.05 * rng.normal(size=(count, 4))


def test_the_distance_is_mahalanobis():
    rows = on_a_line(200)
    inverse = np.linalg.inv(np.cov(rows.T, bias=True) + 0.1 * np.eye(4))
    expected = [mahalanobis(row, rows.mean(axis=0), inverse) ** 2 for row in rows]
    gaussian = Gaussian.of(rows, 0.1)
    np.testing.assert_allclose(gaussian.distances(rows), expected)
    np.testing.assert_allclose(gaussian.parts(rows).sum(axis=1), expected)


@pytest.mark.parametrize("name", ["mahalanobis", "mahalanobis-per-service", "pca", "autoencoder"])
def test_a_broken_correlation_is_stranger_than_a_larger_joint_move(name):
    detector = fit(name, fleet_of_arrays(on_a_line(1000)), steps=100)
    adapted = detector.adapt(steps_of(on_a_line(1000, 1)))
    probes = steps_of([[2, 2, 2, 2], [1, 1, -1, 1]])
    together, apart = detector.score(probes, adapted)
    assert apart > 10 * together
    assert detector.contributions(probes, adapted)[1].argmax() == 2


def test_tranad_learns_the_usual_and_conditions_its_second_pass_on_the_first():
    detector = fit("tranad", fleet_of_arrays(on_a_line(1000)), steps=80, tranad={"window": 4})
    values = on_a_line(50, 1)
    values[-1] = [2, 2, -2, 2]
    scores = detector.score(steps_of(values), None)
    assert scores[-1] > 3 * scores[:-1].max()
    network = detector.network
    network.zero_grad()
    network.errors(Batch.of(values[-4:].T[None]))[1].sum().backward()
    assert any(one.grad.any() for one in network.decoders[0].parameters())


@pytest.mark.parametrize(("asking", "known"), [(5, 5), (1, 5), (1, 1)])
def test_tranads_attention_is_pytorchs(asking, known):
    with seeded(0):
        attention = torch.nn.MultiheadAttention(6, 3, batch_first=True)
        torch.nn.init.normal_(attention.in_proj_bias)
        steps, memory = torch.randn(4, asking, 6), torch.randn(4, known, 6)
    expected = attention(steps, memory, memory)[0]
    torch.testing.assert_close(tranad.attended(attention, steps, memory), expected)


@pytest.mark.parametrize("name", ["divad-dense-gaussian", "divad"])
def test_divads_invariant_code_tells_the_service_worse_than_its_specific_code(name):
    offsets = np.array([[3, 0, 0, 0], [0, 3, 0, 0], [0, 0, 3, 0]])
    fleet = fleet_of_arrays(*(on_a_line(600, seed) + offsets[seed] for seed in range(3)))
    options = {"window": 6, "dimensions": 2, "kl_weight": 5, "components": 2, "width": 16}
    network = fit(name, fleet, steps=200, divad=options).network
    batch = Windows(fleet, network.window, 1).draw(600)

    def accuracy(encoder):
        with torch.no_grad():
            codes = StandardScaler().fit_transform(as_normal(encoder(batch.values))[0].numpy())
        return LogisticRegression().fit(codes, batch.domains).score(codes, batch.domains)

    assert accuracy(network.specific) > 0.99
    assert accuracy(network.invariant) < 0.9


def test_divads_densities_are_the_textbook_ones():
    generator = torch.Generator().manual_seed(0)
    first, second = (as_normal(torch.randn(5, 6, generator=generator)) for _ in range(2))
    normals = (torch.distributions.Normal(*one) for one in (first, second))
    expected = torch.distributions.kl_divergence(*normals).sum(dim=1)
    torch.testing.assert_close(divergence(first, second), expected)

    network = fit("divad-dense-gaussian", fleet_of_arrays(on_a_line(300))).network
    codes = torch.randn(2000, 16, generator=generator)
    codes[:, 0] += 2 * codes[:, 1] + 1
    network.posterior.fit(codes, 0)
    fitted = stats.multivariate_normal(codes.mean(dim=0), np.cov(codes.T, bias=True))
    np.testing.assert_allclose(network.posterior(codes), -fitted.logpdf(codes), rtol=0.01)


def test_each_normal_is_paired_with_its_farthest_normal_and_nearest_anomaly():
    codes = torch.tensor([[0.0], [1.0], [5.0], [7.0], [-3.0]])
    together, apart = contrastive.hardest_pairs(codes, anomalies=2)
    assert (together.tolist(), apart.tolist()) == ([25, 16, 25], [9, 16, 4])


def subtle_incidents(seed):
    """A small shift of one metric, among loud harmless bursts of the others."""
    rng = np.random.default_rng(seed)
    kinds = np.where(np.arange(1500) % 150 >= 120, 0, NORMAL)
    values = rng.normal(size=(1500, 4)) * np.where(rng.random((1500, 4)) < 0.2, 4, 0.3)
    values[:, 0] = 0.3 * rng.normal(size=1500) + 1.5 * (kinds != NORMAL)
    return values, kinds


@pytest.mark.parametrize("name", ["ceadal", "ceadal-conv", "teadal", "teadal-conv", "deep-sad"])
def test_labels_teach_which_of_the_deviations_matter(name):
    values, kinds = subtle_incidents(0)
    options = {"encoder": {"window": 14}}
    detector = fit(name, fleet_of_arrays(values, kinds=kinds), steps=100, **options)
    values, kinds = subtle_incidents(1)
    assert roc_auc_score(kinds != NORMAL, np.square(values).sum(axis=1)) < 0.75
    scores = detector.score(steps_of(values).last(1500 + detector.window - 1), None)
    clear = np.isin(np.arange(1500) % 150, [*range(14, 120), *range(134, 150)])
    assert roc_auc_score(kinds[clear] != NORMAL, scores[clear]) > 0.82


@pytest.mark.parametrize("name", ["ceadal", "teadal-conv", "deep-sad", "ymir-supervised"])
def test_a_method_that_needs_incidents_says_so(name):
    with pytest.raises(InputError, match="learns from incidents, and there are none"):
        fit(name, fleet_of_arrays(on_a_line(300)), steps=1)


def test_deep_svdd_draws_normal_steps_to_a_centre_that_it_cannot_reach_trivially():
    fleet = fleet_of_arrays(on_a_line(1000) / 3 + 2)
    untrained, trained = (fit("deep-svdd", fleet, steps) for steps in (2, 200))
    normal, odd = fleet.traces[0].steps, steps_of([[2, 2, -2, 2]])
    assert trained.score(normal, None).mean() < untrained.score(normal, None).mean()
    assert trained.score(odd, None) > np.quantile(trained.score(normal, None), 0.99)
    assert trained.network.centre.abs().min() >= 0.1
    assert not any("bias" in name for name, _ in trained.network.named_parameters())


@pytest.mark.parametrize("name", ["deep-svdd", "deep-sad"])
def test_a_hypersphere_finds_the_most_usual_step_normal(name):
    values, kinds = np.random.default_rng(0).normal(size=(1000, 4)), np.full(1000, NORMAL)
    values[500:550, 0], kinds[500:550] = 6, 0
    detector = fit(name, fleet_of_arrays(values, kinds=kinds), steps=100)
    usual = detector.score(steps_of(np.zeros((1, 4))), None)
    assert usual < np.median(detector.score(steps_of(values), None))


def test_a_hypersphere_that_was_stored_with_no_shift_reads_its_inputs_as_they_are(tmp_path):
    hypersphere.DeepSvdd({"metrics": 4, "dimensions": 2}).save(tmp_path)
    assert hypersphere.DeepSvdd.load(tmp_path).score(steps_of(np.zeros((1, 4))), None) == 0


def test_uni_ad_takes_any_order_any_number_and_any_mask():
    detector = fit("uni-ad", fleet_of_arrays(on_a_line(300), on_a_line(300)[:, :2]))
    values = np.random.default_rng(1).normal(size=(40, 7))
    parts = detector.contributions(steps_of(values), None)
    order = [3, 0, 6, 1, 5, 2, 4]
    shuffled = detector.contributions(steps_of(values[:, order]), None)
    np.testing.assert_allclose(shuffled, parts[:, order], atol=1e-4)

    removed = detector.contributions(steps_of(values[:, 1:]), None)
    assert not np.allclose(removed, parts[:, 1:], atol=1e-4), "metrics attend to each other"
    values[:, 0] = np.nan
    np.testing.assert_allclose(
        detector.score(steps_of(values), None), removed.mean(axis=1), atol=1e-4
    )


def test_a_masked_metric_cannot_raise_an_alarm():
    settings = toy_settings("uni-ad", masked={"noisy": ["b"]})
    bundle = fit_detector(toy_dataset(), settings)
    frame = toy_frame("noisy", 7)
    calm = bundle.detect(frame, time_of(600))
    with_fault(frame, 650, rows=(1,), size=20)
    np.testing.assert_array_equal(bundle.detect(frame, time_of(600)).scores, calm.scores)
    assert bundle.detect(replace(frame, service="other"), time_of(600)).alarms[50]


def test_the_fleet_statistics_count_the_services_that_share_a_pattern():
    first = toy_frame("first", 0)
    twin = replace(first, service="twin", values=3 * first.values[::-1])
    opposite = replace(first, service="opposite", values=np.roll(first.values, 48, axis=1))
    sharing = sharing_in(Dataset.of([first, twin, opposite]), toy_settings())
    assert sharing.period_similarity == pytest.approx(0.5 / (0.5 + 0.08), abs=0.03)
    assert sharing.repeatability == pytest.approx(1 / 3)
    assert sharing_in(Dataset.of([first]), toy_settings()) is None


def test_the_dualistic_convolution_follows_peaks_or_valleys():
    segment, weights = torch.tensor([[-0.9, 0.0, 0.0, 0.0, 0.9]]), torch.full((5, 1), 0.2)
    for power in (11, -11):
        expected = ((segment.double() + 1.9) ** power).mean() ** (1 / power) - 1.9
        found = mace.dualistic(segment, weights, power, 5.0).item()
        assert found == pytest.approx(expected.item() * 5 ** (-1 / power), abs=1e-5)
        assert found * np.sign(power) > 0.4
        # Nothing is squashed: a peak a hundred times the size comes through about that large.
        assert mace.dualistic(100 * segment, weights, power, 5.0).item() / found > 80


@pytest.mark.parametrize("size", [5.0, -5.0, 100.0])
def test_mace_stretches_a_spike_at_half_its_size_where_a_mean_would_leave_a_fifth(size):
    values = torch.full((1, 1, 40), 3.0)
    values[..., 20] += size
    found = mace.MaceNetwork(40, 20, 5, 11, 7, 5.0).amplified(values).flatten() - 3
    np.testing.assert_allclose(found[20:25], size / 2, rtol=0.03)
    np.testing.assert_allclose([*found[:20], *found[25:]], 0, atol=1e-5)


def wave(cycles):
    return np.sin(2 * np.pi * cycles * np.arange(400) / 40)[:, None]


def test_mace_judges_a_service_by_its_own_bases_without_retraining():
    detector = fit("mace", fleet_of_arrays(wave(1), wave(3)), steps=500, mace={"bases": 2})
    slow, fast = (detector.adapt(steps_of(wave(cycles))) for cycles in (2, 4))
    assert (slow.tolist(), fast.tolist()) == ([[3, 4]], [[7, 8]])
    own, foreign = (detector.score(steps_of(wave(2)), bases).mean() for bases in (slow, fast))
    assert foreign > 10 * own


def test_maces_gradients_are_finite_at_the_largest_powers_and_inputs():
    values = np.random.default_rng(0).choice([-100.0, 0.0, 100.0], (200, 3))
    fleet = fleet_of_arrays(values)
    detector = fit("mace", fleet, mace={"time_power": 15, "frequency_power": 15})
    windows = Windows(fleet, 40, 0, [detector.adapt(steps_of(values))])
    detector.network.zero_grad()
    detector.network.loss(windows.draw(16)).backward()
    for parameter in detector.network.parameters():
        assert parameter.grad.isfinite().all()
        assert parameter.grad.any()


def test_mace_takes_its_threshold_from_peaks_even_with_incidents():
    assert fit_detector(toy_dataset(), toy_settings("mace")).threshold_rule == "pot"


def test_global_scaling_is_one_scale_and_service_scaling_one_for_each():
    means = {}
    for scaling in ("global", "service"):
        fleet = fleet_for(toy_dataset(incidents=False), toy_settings("pca", scaling=scaling))
        means[scaling] = np.array([trace.steps.values.mean(axis=0) for trace in fleet.traces])
    np.testing.assert_allclose(means["service"], 0, atol=1e-4)
    np.testing.assert_allclose(means["global"].mean(axis=0), 0, atol=1e-4)
    assert np.abs(means["global"]).max() > 1
