import jax

from pcdl.backend import devices


def test_a_program_with_options_also_runs_inside_any_transformation():
    square = devices.jit_anywhere(lambda x: x**2)
    assert square(3.0) == square(3.0, optimise=False) == jax.jit(lambda: square(3.0))() == 9
    assert jax.grad(square)(3.0) == 6
