"""The feature rule, against its page."""

import pytest
import torch

from drss_dl import L2Ball, fit_l1_svm
from drss_dl.screening.proof.features import feasible, feature_rule, greatest_pull
from tests.screening.proof.cases import assert_at_most, cases


@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_bound_covers_the_ball_of_each_weight_vector(noise):
    """Some of these shifts let a weight vanish, which has a term of its own."""
    for case in cases(losses=["hinge"], noises=[0]):
        anchor, weights, n = case.anchor, case.weights, len(case.anchor.rows)
        X, signs, lam = (
            torch.cat([anchor.features[:, :-1], case.draw(n, 2) / 3], 1),
            anchor.signs,
            1.5,
        )
        rows, fit = X * signs[:, None], fit_l1_svm(X, signs, lam, anchor.center)
        proposal = coef, intercept, mass = [
            v + noise * case.draw(*v.shape)
            for v in (fit.coef, fit.intercept, anchor.center * fit.dual)
        ]
        slack = (1 - rows @ coef - signs * intercept).relu()
        steady = anchor.shift.bounds(anchor.nominal)[0] > 0
        mass = feasible(mass.relu() * steady * (slack > 0), rows, signs, lam)
        assert (mass @ signs).abs() < 1e-12
        assert (mass @ rows).abs().max() <= lam
        apart = ((2 * weights * slack - mass).square() / (4 * weights)).nan_to_num(0).sum(1)
        squared = apart + 2 * (lam * coef.abs().sum() + mass @ (slack - 1))
        pull = ((mass / 2 + weights * slack) @ rows).abs() + (
            squared[:, None] * weights @ rows.square()
        ).sqrt()
        terms = rows, signs, anchor.nominal, anchor.shift, lam, proposal
        assert_at_most(pull.amax(0), greatest_pull(*terms))
        assert (pull[:, feature_rule(*terms)] < lam).all()


def test_the_bound_is_its_formula_where_the_weights_are_known():
    """Then nothing is lost to a maximum, so no term can go missing."""
    for case in cases(["l2"], ["hinge"], [0]):
        signs, weights, n = case.anchor.signs, case.anchor.nominal, len(case.anchor.rows)
        rows, coef, intercept, mass = (
            case.draw(n, 2),
            2 * case.draw(2),
            case.draw(1)[0],
            3 * case.draw(n) + 2,
        )
        found = greatest_pull(rows, signs, weights, L2Ball(0), 9, (coef, intercept, mass))
        slack = (1 - rows @ coef - signs * intercept).relu()
        mass = feasible(mass.relu() * (slack > 0), rows, signs, 9)
        squared = ((2 * weights * slack - mass).square() / (4 * weights)).sum() + 2 * (
            9 * coef.abs().sum() + mass @ (slack - 1)
        )
        middle = ((mass / 2 + weights * slack) @ rows).abs()
        torch.testing.assert_close(found, middle + (squared * weights @ rows.square()).sqrt())
