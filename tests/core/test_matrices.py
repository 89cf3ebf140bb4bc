import numpy as np
import pytest

from fw_species.core import matrices


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(3, 4, 5), (700, 31, 20), (1, 600, 500), (500, 600, 1), (600, 1, 500), (0, 3, 2)])
def test_any_layout_gives_the_plain_product(kind, shape, monkeypatch):
    monkeypatch.setattr(matrices, "_LEAST_WITHOUT_LOCK", 1000)
    rng = np.random.default_rng(0)
    left, right = rng.random(shape[:2]).astype(kind), rng.random(shape[1:]).astype(kind)
    layouts = (np.ascontiguousarray, np.asfortranarray, lambda matrix: np.repeat(matrix, 2, axis=1)[:, ::2])
    for one in layouts:
        for other in layouts:
            assert np.allclose(matrices.matrix_product(one(left), other(right)), left @ right, rtol=1e-4)


def test_this_scipy_multiplies_without_the_lock():
    assert matrices._without_lock("sgemm") and matrices._without_lock("dgemm")
