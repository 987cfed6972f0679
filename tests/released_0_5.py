"""The rules of release 0.5.0, in rule format 5, that are frozen in `fixtures/0.5.0`.

Run with that release installed, this file writes the fixtures, and adds their fingerprints to the earlier ones.
"""

import numpy as np
from released_0_3 import FIXTURES
from released_0_4 import compared, freeze, history, screener

import screening_nb as sn

FOLDER = FIXTURES / "0.5.0"
ALSO = [
    sn.Promise(60, 0.3, outcome="relapse"),
    sn.Promise(30, 0.08),
    sn.Promise(90, 0.4, riskiest=0.2),
    sn.Promise(90, 0.3, among="age > 55"),
]


def with_promises(**keywords):
    X, y = history()
    relapse = np.random.default_rng(32).exponential(500, len(y)).round()
    outcomes = {"relapse": (np.minimum(relapse, y.time), (relapse <= y.time) | y.event)}
    return screener(also=ALSO, **keywords).fit_calibrate(X, y, outcomes=outcomes)


CASES = {
    "promises": with_promises,
    "promises-of-a-card": lambda: with_promises(rank_by=sn.Points(4)),
    "trial": lambda: screener().fit_calibrate(*history(33)).design_trial(null=0.25, lost=0.05),
    "conformal": lambda: screener(method="conformal").fit_calibrate(*history()),
    "basket": lambda: compared({"model": None}, 0.2, within="stage")[0],
    "recalibrated": lambda: screener().fit_calibrate(*history()).recalibrate(*history(31)),
}

if __name__ == "__main__":
    freeze(CASES, FOLDER)
