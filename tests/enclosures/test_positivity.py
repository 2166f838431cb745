import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.enclosures.positivity import inverse_row_sums


def test_a_proof_is_never_given_for_an_inverse_with_a_negative_entry():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(400):
        size = rng.integers(3, 9)
        matrix = -rng.uniform(0.2, 1, (size, size)) * (rng.random((size, size)) < 0.5)
        matrix += (matrix == 0) * (rng.random((size, size)) < 0.2) * 10 ** rng.uniform(-2.5, -0.3)
        np.fill_diagonal(matrix, 0)
        matrix += np.diag(np.abs(matrix).sum(axis=1) * rng.uniform(0.8, 1.3) + 0.1)
        inverse = np.linalg.inv(matrix)
        sums = inverse_row_sums(sp.csr_array(matrix), inverse.sum(axis=1))
        if sums is not None:
            assert inverse.min() > -1e-14
            assert np.all(sums >= inverse.sum(axis=1))
        has_positive_entry = (matrix - np.diag(np.diag(matrix))).max() > 0
        outcomes.append((sums is not None and has_positive_entry, inverse.min() < -1e-9))
    # Both the proof beyond M-matrices and the refusal were put to the test.
    assert np.all(np.sum(outcomes, axis=0) > 20)
