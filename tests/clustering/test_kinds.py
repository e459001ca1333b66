"""The kinds in a sample and the fit to known series, on points made by hand."""

import numpy as np
import pytest

from qcdstream.clustering.kernel_ridge import KernelRidge
from qcdstream.clustering.kinds import Kinds
from qcdstream.clustering.known import MOST_IN_GRAPH, UNKNOWN, fit_known

WIDTH = 10


@pytest.mark.parametrize(("n_groups", "least", "most"), [(1, 2, 2), (12, 6, 17)])
def test_a_dominant_kind_is_cut_only_if_it_falls_into_groups(n_groups, least, most):
    random = np.random.default_rng(0)
    points = random.standard_normal((400, 2 * WIDTH))
    points += 3.6 * np.eye(2 * WIDTH)[np.arange(400) % n_groups]
    points[:30, -1] += 25
    kinds = Kinds(points - points.mean(axis=0), 2 * random.standard_normal(points.shape), WIDTH, 0)
    assert kinds.clear_kinds.max() == 1
    search = kinds.counts(100)
    assert least <= search.best <= most
    assert search.is_good[search.tried == 2].all()
    labels = kinds.partition(search.best)
    assert not np.isin(labels[:30], labels[30:]).any()


def test_a_name_may_cover_two_habits_in_the_one_view_that_matters():
    random = np.random.default_rng(0)
    points, corners = random.standard_normal((200, 3 * WIDTH)), np.arange(200) % 4
    points[:, :WIDTH] *= 0.25
    points[:, :2] += 2 * np.column_stack([corners % 2, corners // 2])
    names = np.isin(corners, (1, 2)).astype(int)  # opposite corners, which no straight border parts
    scores = KernelRidge.of(points, WIDTH, names[:24]).scores(np.ones(24, bool), 2)
    assert np.mean(scores.argmax(axis=1)[24:] == names[24:]) > 0.9


def test_known_series_beyond_the_graph_count_too():
    random, count = np.random.default_rng(0), 4 * MOST_IN_GRAPH
    names = np.arange(count) % 2
    known = random.standard_normal((count, WIDTH)) + 2 * names[:, None] * np.eye(WIDTH)[0]
    known[MOST_IN_GRAPH:, 1] += 4
    nothing = np.full(0, UNKNOWN)
    model, check = fit_known(known, names, known[:0], nothing, nothing, np.eye(WIDTH), WIDTH, False)
    assert np.abs(model.centers[:, 1] - 3).max() < 0.2
    assert (check.guesses != UNKNOWN).all()
    assert check.accuracy[1] < 0.84 < check.accuracy[2] + 0.01  # the best there can be, two deviations apart


def test_fewer_clusters_than_dozens_of_kinds_join_the_nearest_and_cut_none():
    random, truth = np.random.default_rng(0), np.arange(30).repeat(16)
    centres = 6 * random.standard_normal((30, WIDTH))
    centres[1] = centres[0] + 10 * np.eye(WIDTH)[0]
    points = centres[truth] + 0.7 * random.standard_normal((len(truth), WIDTH))
    labels = Kinds(points - points.mean(axis=0), 0 * points, WIDTH, 0).partition(29).reshape(30, -1)
    assert (labels == labels[:, :1]).all()
    assert (labels[0, 0], len(set(labels[1:, 0]))) == (labels[1, 0], 29)


@pytest.mark.parametrize(("has_gaps", "shapes_it"), [(True, False), (False, True)])
def test_a_series_that_looks_misnamed_is_set_aside_only_between_clear_kinds(has_gaps, shapes_it):
    random, names = np.random.default_rng(0), np.arange(16) % 2
    known = random.standard_normal((16, WIDTH)) + 20 * names[:, None] * np.eye(WIDTH)[0]
    known[0, 0] = 24
    nothing = np.full(0, UNKNOWN)
    model, check = fit_known(known, names, known[:0], nothing, nothing, np.eye(WIDTH), WIDTH, has_gaps)
    assert np.flatnonzero(check.looks_misnamed).tolist() == [0]
    assert (model.centers[0, 0] > 1.5) == shapes_it
