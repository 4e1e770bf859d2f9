import io

import pandas as pd
import pytest

from drmcvx import DRM, DRMError, read_samples


@pytest.fixture(params=["file", "frame"])
def samples_of(request):
    """Read a frame, directly or by way of a CSV file."""

    def read(columns, **options):
        frame = pd.DataFrame(columns)
        if request.param == "file":
            return read_samples(io.StringIO(frame.to_csv(index=False)), **options)
        return DRM.from_frame(frame, basis="x", **options).samples

    return read


@pytest.fixture
def assert_rejected(samples_of):
    """Assert that the check `kind` rejects a table, and that `skip_checks` disables it."""

    def assert_rejected(kind, columns, **options):
        with pytest.raises(DRMError) as caught:
            samples_of(columns, **options)
        assert caught.value.kind == kind
        samples_of(columns, **options, skip_checks=[kind])
        return caught.value

    return assert_rejected
