import json

import numpy as np
import pytest
import recorded


@pytest.mark.slow
@pytest.mark.parametrize("name", recorded.CASES)
def test_a_seeded_search_gives_its_recorded_result(name, float64):
    expected = json.loads(recorded.STORED.read_text())[name]
    np.testing.assert_allclose(recorded.result_of(name), expected, rtol=1e-5, atol=1e-9)
