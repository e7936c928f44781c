"""The shipped equations, solved where the answer is known."""

import pytest

from benchmarks.equations import exact

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


@pytest.mark.parametrize(
    ("errors", "limits"),
    [
        (lambda: exact.homogenisation((16, 32, 64)), [1e-9, 0.25, 0.1, 0.01]),
        (exact.advection_diffusion, [0.1, 0.008]),
        (exact.helmholtz, [0.001, 0.003]),
        (exact.pumping_test, [0.01, 0.01]),
        (lambda: exact.five_spot(100, 10), [0.02, 1e-3]),
    ],
    ids=[check.__name__ for check in exact.CHECKS],
)
def test_it_agrees_with_its_independent_answer(errors, limits):
    for (answer, error), limit in zip(errors(), limits, strict=True):
        assert error < limit, answer
