"""The losses, and the `beta_loss` that names each."""

from gpunmf._losses.base import Loss
from gpunmf._losses.beta import Beta
from gpunmf._losses.frobenius import Frobenius
from gpunmf._losses.kullback_leibler import KullbackLeibler

LOSSES: dict[str, Loss] = {
    "frobenius": Frobenius(),
    "kullback-leibler": KullbackLeibler(),
    "itakura-saito": Beta(0.0),
}


def named(beta_loss: str | float) -> Loss:
    if isinstance(beta_loss, str):
        return LOSSES[beta_loss]
    beta = float(beta_loss)
    return Frobenius() if beta == 2 else KullbackLeibler() if beta == 1 else Beta(beta)
