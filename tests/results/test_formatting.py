import json

import numpy as np

from hopfline.results.formatting import to_json


def test_nonfinite_and_complex_values_become_strict_json():
    document = {
        "real": np.array([[1.0, np.nan], [np.inf, 2.0]]),
        "complex": np.array([1 + 2j, complex(1, np.nan)]),
        "scalars": (np.int64(3), np.float64("nan"), 2j, np.True_),
    }
    assert json.loads(json.dumps(to_json(document), allow_nan=False)) == {
        "real": [[1, None], [None, 2]],
        "complex": [[1, 2], [None, None]],
        "scalars": [3, None, [0, 2], True],
    }
