"""``make demo``: scikit-learn's bundled digits, factorized by both libraries."""

import warnings

import numpy as np
import sklearn.decomposition
from sklearn.datasets import load_digits

import gpunmf
from benchmarks.measure import least_seconds

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    X = load_digits().data
    print(f"digits: {X.shape[0]} x {X.shape[1]}, 16 components (the first run compiles kernels)")
    for name, library in (("scikit-learn", sklearn.decomposition), ("gpunmf", gpunmf)):
        model = library.NMF(16, random_state=0).fit(X)
        seconds = least_seconds(model.fit, X)
        print(
            f"{name:13} relative error {model.reconstruction_err_ / np.linalg.norm(X):.4f}  "
            f"{seconds:.3f} s"
        )
