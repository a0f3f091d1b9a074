import numpy as np

from streamod.formats.digits import fixed_rows, scientific_rows


def test_the_digits_are_pythons_to_one_in_the_last():
    rng = np.random.default_rng(1)
    edges = np.outer(10.0 ** np.arange(-30, 30), [1, 1 - 2e-16, 1 - 4e-15, 1 - 1e-13, 1 + 2e-16, 0]).ravel()
    values = np.append(rng.normal(size=9000) * 10 ** rng.uniform(-90, 90, 9000), edges).reshape(-1, 3)
    rows = scientific_rows(values, b" \n\n")
    assert np.allclose([list(map(float, row.split())) for row in rows], values, rtol=5.2e-14, atol=0)
    assert np.mean([row == b"% .13e % .13e\n% .13e\n" % tuple(v) for row, v in zip(rows, values, strict=True)]) > 0.97


def test_a_value_out_of_the_usual_range_is_written_too():
    assert scientific_rows(np.array([[1e-200, np.inf]]), b",\n") == [b" 1.0000000000000e-200, inf\n"]


def test_fixed_rows_are_pythons_own():
    values = np.random.default_rng(2).normal(size=(500, 2)) * 10.0 ** np.arange(-9, 1).repeat(50)[:, None] * [1e3, 1]
    values[:2] = [[0.0, -9.99999999996], [1000.0, 10.0]]
    assert fixed_rows(values, [7, 10]) == [b" %.7f %.10f\n" % tuple(row) for row in values.tolist()]
    assert fixed_rows(np.array([[1e20, np.nan]]), [1, 2]) == [b" 100000000000000000000.0 nan\n"]
