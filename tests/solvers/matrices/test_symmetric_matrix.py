"""The merge of a neighbour's entries into a rank's half of a symmetric matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from solvers.matrices.symmetric_matrix import _merged


@given(st.integers(0, 12), st.integers(0, 4), st.floats(0, 1), st.floats(0, 1), st.integers(0, 99))
def test_a_merge_in_place_is_the_sum(size, ghosts, density, more_density, seed):
    rng = np.random.default_rng(seed)
    upper, more = (
        np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < share))
        for n, share in ((size + ghosts, density), (size, more_density))
    )
    merged = _merged(csr_array(upper), csr_array(more))
    assert merged.has_canonical_format
    assert np.array_equal(merged.toarray(), upper[:size, :size] + more)
