"""Matplotlib figures of fitted models. Each returns its figure."""

from gpunmf.plot._charts import components, convergence, rank_curve, similarity, top_features
from gpunmf.plot._summary import summary

__all__ = ["components", "convergence", "rank_curve", "similarity", "summary", "top_features"]
