"""Prints the AUC and the accuracy of scikit-learn's logistic regression on a Delta table of Netflix titles.

The rows whose `held_out` is true are the test part. Nulls are treated as Tidemark's docs say.
"""

import os
import sys
from typing import Any

import numpy as np
from deltalake import DeltaTable
from sklearn.feature_extraction import DictVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def main(table: str, numbers: str, categories: str) -> None:
    rows = DeltaTable(table).to_pyarrow_dataset().to_table().to_pylist()
    training, test = ([row for row in rows if row["held_out"] == part] for part in (False, True))

    def of_numbers(part: list[dict[str, Any]]) -> Any:
        return np.array([[row[name] for name in numbers.split(",")] for row in part], dtype=float)

    def of_categories(part: list[dict[str, Any]]) -> Any:
        return [{name: row[name] or "no value" for name in categories.split(",")} for row in part]

    scaler = make_pipeline(SimpleImputer(), StandardScaler()).fit(of_numbers(training))
    encoder = DictVectorizer(sparse=False).fit(of_categories(training))
    known, new = (
        np.hstack([scaler.transform(of_numbers(part)), encoder.transform(of_categories(part))])
        for part in (training, test)
    )
    model = LogisticRegression(max_iter=1000).fit(known, [row["type"] for row in training])
    truth = [row["type"] for row in test]
    print(roc_auc_score(truth, model.predict_proba(new)[:, 1]), accuracy_score(truth, model.predict(new)), sep="\n")
    sys.stdout.flush()
    # Arrow's threads can abort an interpreter that is shutting down.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
