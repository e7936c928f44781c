import numpy as np
import pytest

import pcdl


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def check():
    """That a file holds `expected`, with NaN for no data, on cells of these sizes in x, y and z."""

    def check(path, expected, sizes=(), centring=None, **options):
        record = pcdl.read_record(path, **options)
        expected = np.array(expected, float, ndmin=record.values.ndim)
        assert record.values.shape == expected.shape
        np.testing.assert_allclose(record.values, expected, rtol=1e-6)
        assert np.array_equal(record.has_data, ~np.isnan(expected)) or (
            record.has_data is None and not np.isnan(expected).any()
        )
        assert len(record.sizes) == len(sizes) and record.centring == centring
        for axis, size in zip(sorted(record.sizes), sizes, strict=True):
            np.testing.assert_allclose(record.sizes[axis], size, rtol=1e-3)

    return check
