import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from drss_dl import DRSSClassifier, GroupShift, fit_svm
from tests.datasets import three_blobs


@parametrize_with_checks([DRSSClassifier(effort=0.002)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline_on_a_data_frame():
    X, y = three_blobs()
    frame, model = (
        pd.DataFrame(X, columns=list("abc")),
        DRSSClassifier(shift=lambda y: GroupShift(y, 0.8, 1.25)),
    )
    pipeline = make_pipeline(StandardScaler(), model)
    best = (
        GridSearchCV(pipeline, {"drssclassifier__lam": [0.1, 1]}, cv=2)
        .fit(frame, y)
        .best_estimator_
    )
    scaled, certificate = best[0].transform(frame), best[-1].certificate_
    assert certificate.rate > 0.5
    certificate.verify(scaled, y)
    assert (
        best.predict(frame)
        == fit_svm(scaled, y, certificate.lam, multi_class="ovo").predict(scaled)
    ).all()
