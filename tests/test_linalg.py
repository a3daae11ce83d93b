"""Linear algebra on a tape, against the libraries."""

import functools

import numpy as np
import pytest
import torch
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve
from tapes import both, compare, constant, normal_points, plain, record

from torchmica import minimize

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore:Sparse")]
FIXED = normal_points(4) + 3 * np.eye(4)
TALL = normal_points(4, 7)
HILBERT = linalg.hilbert(6)
SPARSE = sparse.csr_array(np.triu(normal_points(16, 5), 9))
POINTS = normal_points(16)
EXCHANGED = np.eye(4)[[2, 0, 3, 1]].ravel()
# A zero, a tiny and a huge first pivot; equal eigenvalues; and two singular matrices.
AWKWARD = [EXCHANGED, EXCHANGED + 1e-17, np.r_[1e20, POINTS[0, 1:]], np.eye(4).ravel(), np.ones(16), np.zeros(16)]


def square(x):
    return x.reshape(4, 4)


def gram(x):
    return square(x) @ square(x).T


def hermitian(x):
    z = square(x) + 1j * square(x).T ** 2
    return z @ z.conj().T


ELIMINATIONS = {
    "solve": lambda lib, x: lib.linalg.solve(square(x), x[:4] + 1),
    "solve for columns": lambda lib, x: lib.linalg.solve(square(x), constant(lib, FIXED[:, :3])),
    "solve a stack": lambda lib, x: lib.linalg.solve(x.reshape(4, 2, 2), x[:8].reshape(4, 2, 1) + 1),
    "solve complex": lambda lib, x: lib.linalg.solve(square(x) * (1 + 2j), x[:4] + 1j),
    "solve with a constant": lambda lib, x: lib.linalg.solve(constant(lib, FIXED), square(x)),
    "solve with a complex constant": lambda lib, x: lib.linalg.solve(constant(lib, FIXED + 1j), x[:4] + 0j),
    "solve a band": lambda lib, x: lib.linalg.solve(
        lib.diag(x[:6]) + lib.diag(x[6:11], 1) + lib.diag(x[11:], -1), x[:6]
    ),
    "inv": lambda lib, x: lib.linalg.inv(square(x)),
    "det": lambda lib, x: [lib.linalg.det(square(x)), lib.linalg.det(x.reshape(4, 2, 2) + 1j)],
    "large det": lambda lib, x: lib.linalg.det(lib.diag(x[:6]) + lib.diag(x[6:11], 1) + lib.diag(x[11:], -1)),
    "slogdet": lambda lib, x: list(lib.linalg.slogdet(square(x))),
    "complex slogdet": lambda lib, x: list(lib.linalg.slogdet(square(x) + 3j * constant(lib, np.eye(4)))),
    "powers": lambda lib, x: [lib.linalg.matrix_power(square(x), n) for n in (0, 1, 5, -2)],
    "multi_dot": lambda lib, x: lib.linalg.multi_dot([constant(lib, TALL), square(x), x[:4]]),
}
POSITIVE = {
    "cholesky": lambda lib, x: lib.linalg.cholesky(gram(x)),
    "complex cholesky": lambda lib, x: lib.linalg.cholesky(hermitian(x)),
    "cholesky that fails unused": lambda lib, x: [x[0], lib.linalg.cholesky(gram(x))[0, 0]],
}
ROTATIONS = {
    "eigvalsh": lambda lib, x: [lib.linalg.eigvalsh(square(x)), lib.linalg.eigvalsh(x.reshape(4, 2, 2), "U")],
    "eigh": lambda lib, x: lib.linalg.eigh(square(x)).eigenvalues,
    "norms": lambda lib, x: [lib.linalg.norm(x.reshape(2, 8), order) for order in (2, -2, "nuc", 1, -1, np.inf)],
    "pinv": lambda lib, x: lib.linalg.pinv(x.reshape(8, 2)),
    "lstsq": lambda lib, x: lib.linalg.lstsq(x[:15].reshape(5, 3), x[:5] + 1, rcond=1e-12)[0],
    "wide lstsq": lambda lib, x: lib.linalg.lstsq(x[:6].reshape(2, 3), x[6:10].reshape(2, 2), rcond=1e-12)[0],
    "lstsq with a constant": lambda lib, x: lib.linalg.lstsq(constant(lib, TALL), x[:7], rcond=None)[0],
}


@pytest.mark.parametrize(("library", "name"), both(ELIMINATIONS))
def test_pivots_are_chosen_at_each_point(library, name):
    compare(library, functools.partial(ELIMINATIONS[name], library), POINTS, AWKWARD)


@pytest.mark.parametrize(("library", "name"), both(POSITIVE))
def test_cholesky_fails_where_the_library_does(library, name):
    compare(library, functools.partial(POSITIVE[name], library), POINTS, [EXCHANGED, np.zeros(16)])


@pytest.mark.parametrize(("library", "name"), both(ROTATIONS))
def test_rotations(library, name):
    awkward = [np.eye(4).ravel(), np.ones(16), np.zeros(16), 1e170 * POINTS[0], 1e-170 * POINTS[0]]
    if library is torch and "lstsq" in name:  # its usual driver does not find the rank reliably
        awkward = awkward[3:]
    compare(library, functools.partial(ROTATIONS[name], library), POINTS, awkward)


def assembled(x):
    stiffness, ends = np.zeros((4, 4)), np.array([[0, 1], [1, 2], [2, 3]])
    np.fill_diagonal(stiffness, x[:4])
    np.add.at(stiffness, (ends[:, :, None], ends[:, None]), x[4:].reshape(3, 2, 2))
    stiffness[np.ix_([0, 3], [0, 3])] += x[0] * np.array([[1, -1], [-1, 1]])
    return np.linalg.solve(stiffness, FIXED[0])


PLACES = torch.tensor([0, 2, 2, 1])
SCIPY = {
    "assembled": assembled,
    "statistics": lambda x: [np.cov(x.reshape(2, 8)), np.cov(square(x), rowvar=False, ddof=0), np.vander(x[:3], 4)],
    "solve": lambda x: [linalg.solve(square(x), x[:4]), linalg.inv(square(x)), linalg.det(square(x))],
    "solve from a triangle": lambda x: [
        linalg.solve(square(x), x[:4], assume_a="sym"),
        linalg.solve(square(x), x[:4], lower=True, assume_a="sym"),
        linalg.solve(square(x) + 9 * np.eye(4), x[:4], assume_a="pos"),
    ],
    "cholesky": lambda x: [linalg.cholesky(square(x) + 9 * np.eye(4), lower=side) for side in (True, False)],
    "cho_solve": lambda x: [
        linalg.cho_solve(linalg.cho_factor(gram(x), check_finite=False), x[:4]),
        linalg.cho_solve((np.tril(FIXED), True), square(x)),
    ],
    "triangles": lambda x: [
        linalg.solve_triangular(square(x), x[:4]),
        linalg.solve_triangular(square(x), FIXED, trans="T", lower=True, unit_diagonal=True),
        linalg.solve_triangular(FIXED, x[:4], lower=True),
    ],
    "bands": lambda x: linalg.solve_banded((1, 2), square(x), x[:4]),
    "lstsq": lambda x: linalg.lstsq(x.reshape(8, 2), x[:8] ** 2)[0],
    "modes": lambda x: [
        linalg.eigh(square(x), gram(x) + np.eye(4), eigvals_only=True),
        linalg.eigh(square(x), FIXED @ FIXED.T, lower=False, subset_by_index=[0, 1])[0],
        linalg.eigvalsh(square(x)),
    ],
    "singular values": lambda x: [linalg.svdvals(square(x)), np.linalg.svd(x.reshape(2, 8))[1], linalg.norm(x)],
    "toeplitz": lambda x: [linalg.toeplitz(x[:3]), np.linalg.cond(square(x) + 9 * np.eye(4))],
    "sparse": lambda x: [SPARSE @ x, SPARSE.dot(x), x @ SPARSE.T, sparse.csr_matrix(SPARSE) * x, SPARSE @ (1j * x)],
    "spsolve": lambda x: spsolve(sparse.csc_array(FIXED), x[:4]),
}
TORCH = {
    "cholesky_solve": lambda x: [
        torch.cholesky_solve(square(x), torch.linalg.cholesky(gram(x))),
        torch.cholesky_solve(square(x), torch.tensor(FIXED).triu(), upper=True),
        torch.cholesky_inverse(torch.linalg.cholesky(gram(x), upper=True), upper=True),
    ],
    "cholesky_ex": lambda x: torch.linalg.cholesky_ex(square(x) + square(x).T + 2 * torch.eye(4)).info,
    "triangles": lambda x: [
        torch.linalg.solve_triangular(square(x) + 5 * torch.eye(4), square(x), upper=True),
        torch.linalg.solve_triangular(square(x), x[None, :4], upper=False, left=False, unitriangular=True),
        torch.linalg.solve_triangular(torch.tensor(FIXED), square(x), upper=False),
    ],
    "methods": lambda x: [square(x).inverse(), square(x).det(), gram(x).logdet(), square(x).matrix_power(3)],
    "solve": lambda x: [
        torch.linalg.solve(x.view(4, 2, 2), x[:8].view(4, 2)),
        torch.linalg.solve(square(x), x[None, :4], left=False),
    ],
    "singular values": lambda x: [torch.linalg.svdvals(x.view(2, 4, 2)), torch.linalg.matrix_norm(square(x))],
    "sparse": lambda x: [
        torch.tensor(SPARSE.toarray()).to_sparse() @ x,
        torch.sparse.mm(torch.tensor(SPARSE.toarray()).to_sparse_csr(), x[:, None]),
    ],
    "blocks": lambda x: [torch.kron(x[:4].view(2, 2), square(x)), torch.block_diag(square(x), x[:2], x[0])],
    "assembled": lambda x: [
        x.new_zeros(3, 3).index_put_((PLACES, PLACES.flip(0)), x[:4], accumulate=True),
        square(x).index_add(1, PLACES, square(x) ** 2),
        square(x).scatter_add(0, PLACES[None], square(x)),
    ],
}


@pytest.mark.parametrize("name", SCIPY)
def test_scipy(name):
    compare(np, SCIPY[name], POINTS, [np.eye(4).ravel(), np.zeros(16)] if name != "bands" else [np.zeros(16)])


@pytest.mark.parametrize("name", TORCH)
def test_torch(name):
    compare(torch, TORCH[name], POINTS, [np.eye(4).ravel(), np.zeros(16)])


def test_a_singular_matrix_has_its_determinants_slopes():
    compare(np, lambda x: np.linalg.det(x.reshape(3, 3)), [[0, 1, 2, 0, 3, 5, 0, 7, 4], np.zeros(9)])


def test_a_solve_with_a_badly_conditioned_constant_has_a_small_residual():
    x = normal_points(6) @ HILBERT
    found = record(np, lambda b: np.linalg.solve(HILBERT, b), x[0]).values(x, x[:, :0])[:, :6]
    np.testing.assert_allclose(found @ HILBERT, x, rtol=0, atol=1e-14)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 11, 16])
def test_the_sweeps_suffice_for_hard_spectra(n):
    random = np.random.default_rng(n)
    spectra = [random.normal(size=n), 10.0 ** -np.arange(n), np.arange(n) % 2, 1 + 1e-8 * np.arange(n) ** 2]
    spectra += [np.arange(n) % 3 + 1e-6 * random.normal(size=n), 10.0 ** (-16 * np.arange(n) / n)]
    turns = np.linalg.qr(random.normal(size=(100, n, n)))[0]
    x = np.concatenate([(turns * each @ turns.swapaxes(1, 2)).reshape(100, -1) for each in spectra])
    for function in (np.linalg.eigvalsh, functools.partial(np.linalg.svd, compute_uv=False))[: 1 + (n < 12)]:
        of_entries = functools.partial(lambda function, x: function(x.reshape(n, n)), function)
        found = record(np, of_entries, x[0]).values(x, x[:, :0])
        np.testing.assert_allclose(found, [plain(np, of_entries, each) for each in x], rtol=0, atol=1e-13)


def barrier(x):
    factor = np.linalg.cholesky(np.array([[1.0, x[0]], [x[0], 1.0]]))
    return factor[0, 0] - x[0] + 1e-3 / factor[1, 1]


def test_an_except_around_a_factorisation_is_obeyed():
    def guarded(x):
        try:
            return barrier(x)
        except np.linalg.LinAlgError:
            return (x[0] - 1.5) ** 2 - 1

    with pytest.warns(UserWarning, match="cannot record"):
        result = minimize(guarded, [(0, 2)], seed=0)
    assert result.fun == pytest.approx(-1)
    assert "Cholesky factorisation in a function that may catch" in result.info["not_recorded"]


@pytest.mark.parametrize(
    ("library", "function", "cause"),
    [
        (np, lambda x: np.linalg.eigh(square(x))[1][:, 0], "eigenvectors"),
        (np, lambda x: FIXED @ np.linalg.eigh(square(x))[1], "eigenvectors"),
        (torch, lambda x: torch.linalg.eigh(square(x))[1][:, 0] * 2, "eigenvectors"),
        (np, lambda x: np.linalg.lstsq(x.reshape(8, 2), x[:8], rcond=None)[1], "more of lstsq"),
        (np, lambda x: np.linalg.eigvalsh(hermitian(x)), "eigenvalues of a complex matrix"),
        (np, lambda x: np.linalg.eigvals(square(x)), "np.linalg.eigvals"),
        (np, lambda x: np.linalg.inv(np.tile(square(x), (50, 50))), "so large"),
    ],
)
def test_what_cannot_be_followed_is_named(library, function, cause):
    with pytest.raises(Exception, match=cause):
        record(library, function, POINTS[0])


@pytest.mark.parametrize("name", ["solve", "solve complex", "large det", "slogdet", "cholesky", "eigvalsh", "lstsq"])
def test_second_derivatives(name):
    x, none = POINTS[1], np.zeros((1, 0))
    recording = record(np, functools.partial((ELIMINATIONS | POSITIVE | ROTATIONS)[name], np), x)
    weights = np.cos(np.arange(recording.rows))
    ahead, behind = (recording.linearise(x + step * np.eye(16), none.repeat(16, 0))[1] for step in (1e-6, -1e-6))
    central = weights @ (ahead - behind) / 2e-6
    hessian = recording.second_derivatives(x, none[0], weights)[1]
    np.testing.assert_allclose(hessian, central, rtol=0, atol=1e-6 * abs(central).max())


def test_a_point_whose_factorisation_fails_is_no_answer():
    def function(x):
        np.linalg.cholesky(np.array([[np.sum((x - 0.7) ** 2) - 1e-4]]))  # which raises in a small disc
        return np.sum((x - 0.7) ** 2)

    result = minimize(function, [(0, 2)] * 2, seed=0)
    assert (result.info["recorded"], result.fun) == (True, pytest.approx(1e-4, rel=0.05))
