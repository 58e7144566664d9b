import numpy as np
import pytest
from scipy import sparse

from consensus_gym.errors import DesignError
from consensus_gym.synthesis import lanczos
from consensus_gym.synthesis.spectrum import extreme_eigenvalues

pytestmark = pytest.mark.filterwarnings("error")


def laplacian(i, j, weights=None):
    N = max(np.max(i), np.max(j)) + 1
    W = sparse.coo_array((np.ones(len(i)) if weights is None else weights, (i, j)), shape=(N, N))
    return sparse.csr_array(sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def pinned(L, nodes):
    return sparse.csr_array(L + sparse.diags_array(1.0 * np.isin(np.arange(L.shape[0]), nodes)))


def path(N):
    return laplacian(np.arange(N - 1), np.arange(1, N))


def ring(N):
    return laplacian(np.arange(N), (np.arange(N) + 1) % N)


def chord(angle):
    return 4 * np.sin(angle) ** 2


def check(H, low, high, *, grounded=False, within):
    found = extreme_eigenvalues(sparse.csr_array(H), grounded=grounded)
    assert low * (1 - within) <= found[0] <= low
    assert high <= found[1] <= high * (1 + within)


def test_small_closed_forms():
    check(ring(6), 1, 4, within=1e-12)
    check(path(2), 2, 2, within=1e-12)
    check([[2.5]], 2.5, 2.5, grounded=True, within=1e-12)
    check(np.diag([3.0, 1.0]), 1, 3, grounded=True, within=1e-12)


@pytest.mark.parametrize(("N", "within"), [(20, 1e-10), (2000, 1e-3)])
def test_closed_forms(N, within):
    check(ring(N), chord(np.pi / N), 4, within=within)
    check(path(N), chord(np.pi / (2 * N)), 4 - chord(np.pi / (2 * N)), within=within)
    check(laplacian(np.zeros(N - 1, int), np.arange(1, N)), 1, N, within=within)
    check(pinned(ring(N), np.arange(N)), 1, 5, grounded=True, within=within)
    angle = np.pi / (4 * N + 2)
    low, high = chord(angle), chord((2 * N - 1) * angle)
    check(pinned(path(N), 0), low, high, grounded=True, within=within)


def test_a_ring_of_100000():
    check(ring(100_000), chord(np.pi / 100_000), 4, within=1e-4)


def test_grid():
    low = chord(np.pi / 120)
    check(sparse.kronsum(path(60), path(60)), low, 8 - 2 * low, within=1e-3)


def test_hypercube_without_a_factor(monkeypatch):
    monkeypatch.setattr(lanczos, "MOST_ENTRIES", 0)
    H = path(2)
    for _ in range(12):
        H = sparse.kronsum(H, path(2))
    check(H, 2, 26, within=1e-5)


def test_large_disconnected_followers():
    check(sparse.eye_array(1000), 1, 1, grounded=True, within=1e-6)
    H = sparse.block_diag([pinned(path(N), 0) for N in (300, 300, 299, 2)])
    angle = np.pi / 1202
    check(H, chord(angle), chord(599 * angle), grounded=True, within=1e-3)


@pytest.mark.parametrize("grounded", [False, True])
@pytest.mark.parametrize("factorise", [False, True])
@pytest.mark.parametrize("tail", [0, 400])
def test_weighted_expanders_against_dense(monkeypatch, grounded, factorise, tail):
    if not factorise:
        monkeypatch.setattr(lanczos, "MOST_ENTRIES", 0)
    rng = np.random.default_rng(tail)
    cycles = np.array([rng.permutation(500), rng.permutation(500)])
    i = np.append(cycles, np.arange(499, 499 + tail))
    j = np.append(np.roll(cycles, 1, axis=1), np.arange(500, 500 + tail))
    H = laplacian(i, j, 10 ** rng.uniform(-2, 2, len(i)))
    H = pinned(H, 0) if grounded else H
    values = np.linalg.eigvalsh(H.toarray())
    check(H, values[0 if grounded else 1], values[-1], grounded=grounded, within=1e-2)


@pytest.mark.parametrize("N", [4, 1000])
def test_a_bridge_lost_in_round_off_is_refused(N):
    weights = np.ones(N - 1)
    weights[N // 2 - 1] = 1e-20
    with pytest.raises(DesignError, match="weakly connected"):
        extreme_eigenvalues(laplacian(np.arange(N - 1), np.arange(1, N), weights), grounded=False)
