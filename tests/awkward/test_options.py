"""Every option of every estimator, on each kind of awkward data."""

import pytest

import gpunmf
from gpunmf._engine import diagnosis
from gpunmf._engine.loop import Loop
from tests.awkward.kinds import KINDS
from tests.awkward.trials import CHOICES, Trial, judge


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tool", CHOICES)
def test_a_fit_is_right_or_says_that_it_may_not_be(tool, kind):
    forms = list(KINDS[kind])
    trials = [Trial(tool, kind, form, (), 0) for form in forms]
    trials += [
        Trial(tool, kind, forms[seed % len(forms)], (option,), seed)
        for seed, option in enumerate(CHOICES[tool])
    ]
    judged = 0
    for trial in trials:
        try:
            judged += judge(trial)
        except AssertionError as error:
            pytest.fail(f"{trial}: {error}")
    takes_gaps = tool in ("NMF", "ConsensusNMF")
    assert judged > len(trials) / 2 if takes_gaps or kind != "gappy" else judged == 0


RARE = [
    Trial("NMF", "thin", "too many components", ("known",), 686),
    Trial("NMF", "unequal", "features", ("known", "rows"), 434),
    Trial("NMF", "alike", "float64", ("known",), 1807),
    Trial("NMF", "unequal", "features", ("kl", "sparse"), 3790),
    Trial("NMF", "unequal", "tiny units", ("graph",), 3709),
    Trial("NMF", "unequal", "samples", ("acc-parinom",), 6573),
    Trial("ConsensusNMF", "alike", "float64", ("kl",), 2262),
    Trial("MiniBatchNMF", "alike", "float32", ("random",), 1798),
    Trial("MiniBatchNMF", "unequal", "samples", ("penalty", "svd"), 180),
    Trial("SymNMF", "repeated", "six times", ("penalty", "anls"), 360),
]


@pytest.mark.parametrize("trial", RARE, ids=lambda trial: str(trial.seed))
def test_trials_in_which_a_large_draw_found_a_wrong_answer(trial):
    assert judge(trial)


@pytest.mark.parametrize(
    ("attribute", "spoil", "cause"),
    [
        ("reconstruction_err_", lambda error: 0.99 * error, "loss"),
        ("converged_", lambda _: False, "no warning"),
    ],
)
def test_the_judge_notices_a_false_report(monkeypatch, attribute, spoil, cause):
    fit = gpunmf.NMF.fit_transform

    def spoilt(model, X):
        W = fit(model, X)
        setattr(model, attribute, spoil(getattr(model, attribute)))
        return W

    monkeypatch.setattr(gpunmf.NMF, "fit_transform", spoilt)
    with pytest.raises(AssertionError, match=cause):
        judge(Trial("NMF", "noisy", "few counts", (), 0))


def test_the_judge_notices_a_fit_that_stops_early(monkeypatch):
    monkeypatch.setattr(Loop, "_has_converged", lambda *_: True)
    monkeypatch.setattr(diagnosis, "crawled", lambda *_: None)
    with pytest.raises(AssertionError, match="may gain"):
        judge(Trial("NMF", "unequal", "large units", (), 0))
