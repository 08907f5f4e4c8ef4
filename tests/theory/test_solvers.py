from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from smkem import theory

pytestmark = pytest.mark.filterwarnings("error")
EXAMPLE = {
    "a": 0.4,
    "b": 0.6,
    "d": 0.9,
    "var_eps": 0.04,
    "var_eta": 1,
    "var_noise_x": 0.04,
    "var_noise_y": 6.25,
}
KNOWN = {
    "s": 2.1888889,
    "d_prime": 0.6496876,
    "var_eta_noisy": 8.6580072,
    "r": 0.8813928,
    "var_xi": 0.4317301,
    "a1_prime": -0.1266097,
    "a2_prime": 0.0264357,
    "var_xi_noisy": 0.5334566,
}


def in_high_precision(a, b, d, var_eps, var_eta, var_noise_x, var_noise_y):
    """The appendix as printed, with its quartic solved by root-finding, in 100 digits."""
    with mpmath.workdps(100):
        a, b, d, var_eps, var_eta = map(mpmath.mpf, (a, b, d, var_eps, var_eta))
        s = 1 / d + d + var_eta / (d * var_noise_y)
        d_prime = (s - mpmath.sign(d) * mpmath.sqrt(s**2 - 4)) / 2
        r = b**2 * d * var_eta / (b**2 * var_eta + (1 - d**2) * var_eps)
        var_xi = (1 - r**2) * (b**2 * var_eta / (1 - d**2) + var_eps)
        c0 = var_xi / var_noise_x + 1 + (a + r) ** 2 + (a * r) ** 2
        c1, c2 = -(a + r) * (1 + a * r), a * r
        # The quartic is palindromic, so it is a quadratic in z + 1 / z.
        sums = [
            (-c1 + sign * mpmath.sqrt(c1**2 - 4 * c2 * (c0 - 2 * c2))) / (2 * c2)
            for sign in (1, -1)
        ]
        roots = [(w + sign * mpmath.sqrt(w**2 - 4)) / 2 for w in sums for sign in (1, -1)]
        one, other = sorted(roots, key=abs)[:2]
        a1, a2 = -(one + other).real, (one * other).real
        values = s, d_prime, d / d_prime * var_noise_y, r, var_xi, a1, a2, c2 / a2 * var_noise_x
        return dict(zip(KNOWN, map(float, values), strict=True))


def test_the_example_has_its_known_values_by_both_routes():
    solution, second_route = theory.solve_ar1(**EXAMPLE), in_high_precision(**EXAMPLE)
    for name, value in KNOWN.items():
        assert_allclose([getattr(solution, name), second_route[name]], value, atol=1e-7, rtol=0)
    assert theory.d_prime(0.9, 1, 6.25) == solution.d_prime
    assert theory.r_coefficient(0.6, 0.9, 0.04, 1) == solution.r
    assert theory.a_prime(0.4, solution.r, solution.var_xi, 0.04) == tuple(solution.p3[1:])
    assert_allclose(solution.p1, np.convolve([1, -0.4], [1, -solution.r]))
    assert_allclose([solution.p2, solution.p4], [[1, -0.9], [1, -solution.d_prime]])
    assert_allclose(solution.lag2_error, 0.8813928 * (0.9 - 0.8813928), rtol=1e-5)


def test_one_call_is_accurate_over_extreme_parameters():
    ratios = [1e-12, 1e-3, 1, 1e12]
    grid = product([-0.999, 1e-9, 0.5], [-3, 1e-6], [-0.7, 1e-10, 1 - 1e-9], ratios, [1], ratios)
    cases = np.array([(*case, 1 / case[-1]) for case in grid])
    solution = theory.solve_ar1(**dict(zip(EXAMPLE, cases.T, strict=True)))
    expected = [in_high_precision(*case) for case in cases.tolist()]
    for name in KNOWN:
        assert_allclose(getattr(solution, name), [each[name] for each in expected], rtol=1e-10)


@given(st.floats(-0.99, 0.99), st.floats(-0.99, 0.99), st.floats(-6, 6))
def test_p3_is_invertible_and_has_the_right_autocorrelations(a, r, log_ratio):
    p1, p3 = np.poly([a, r]), np.array([1, *theory.a_prime(a, r, 10**log_ratio, 1)])
    wanted = np.correlate(p1, p1, "full")[2:] + np.array([10**log_ratio, 0, 0])
    found = np.correlate(p3, p3, "full")[2:]
    assert_allclose(found / found[0], wanted / wanted[0], atol=1e-13)
    assert (np.abs(np.roots(p3)) < 1).all()


def test_edges_have_their_limits():
    assert_allclose(theory.d_prime([0, 0.5, -0.5], [1, 1, 0], [1, 0, 1]), [0, 0, -0.5])
    assert_allclose(theory.r_coefficient([0, 1, 1], [0.5, 0, 0.5], [1, 1, 0], 1), [0, 0, 0.5])
    assert theory.a_prime(0.4, 0.8, 1, 0) == theory.a_prime(0, 0, 1, 1) == (0, 0)
    assert_allclose(theory.a_prime(0.4, 0.8, 0, 1), [-1.2, 0.32])
    assert_allclose(theory.a_prime(0, 0.9, 1, 6.25), [-KNOWN["d_prime"], 0], atol=1e-7)
    quiet = theory.solve_ar1(**EXAMPLE | {"d": [[0], [0.9]], "var_noise_y": [0, 0, 0]})
    assert np.isinf(quiet.s).all()
    assert quiet.p3.shape == (2, 3, 3)
    assert_allclose(quiet.var_eta_noisy, 1)
    assert_allclose(quiet.var_xi[0], 0.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"d": [0.5, 1]}, "d must lie strictly between -1 and 1, or the system is unstable"),
        ({"a": -1.5}, "a must lie .* got -1.5"),
        ({"var_eps": -1}, "var_eps is a variance"),
        ({"var_noise_y": np.nan}, "var_noise_y must be finite"),
        ({"var_eta": 0, "var_noise_y": 0}, "both zero"),
        ({"b": 0, "var_eps": 0}, "both zero"),
        ({"a": [0.1, 0.2], "b": [1, 2, 3]}, "broadcast"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        theory.solve_ar1(**EXAMPLE | change)
