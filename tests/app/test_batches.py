import numpy as np

from pcdl import priors
from pcdl.app import batches
from pcdl.arrays.stacks import unwrap, wrap
from pcdl.grid.grid import Grid


def test_fresh_batches_never_repeat_and_depend_on_the_step_alone():
    def kle(rng, count):
        return wrap(priors.kle(Grid(4, 4), 5, 0.2).draw(rng, count))

    in_order, resumed = batches.fresh(kle, 48, seed=0), batches.fresh(kle, 48, seed=0)
    drawn = np.concatenate([unwrap(in_order(step)) for step in range(12)])
    assert len(np.unique(drawn, axis=0)) == 12 * 48
    np.testing.assert_array_equal(unwrap(resumed(7)), drawn[7 * 48 : 8 * 48])


def test_each_epoch_visits_every_input_once():
    indices = batches.shuffled(10, 4, seed=0)
    first, second = np.concatenate([indices(step) for step in range(5)]).reshape(2, 10)
    assert sorted(first) == sorted(second) == list(range(10))
    assert list(first) != list(second)


def test_augmentation_reaches_every_symmetry():
    fields = np.broadcast_to(np.arange(9.0).reshape(3, 3), (200, 3, 3))
    for symmetry, images in [("none", 1), ("mirror", 4), ("square", 8)]:
        assert (
            len(np.unique(unwrap(batches.augmented(wrap(fields), symmetry, 0, 0)), axis=0))
            == images
        )
