"""Select patients who will very likely stay event-free, with a calibrated promise, from censored follow-up"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithms.conformal import conformal_pvalues
    from .algorithms.fdr import benjamini_hochberg
    from .comparison import compare
    from .core.curves import Curves
    from .examples import load_example
    from .reading.pairs import read_history
    from .reading.tables import read_table
    from .core.errors import InputError, ScreeningWarning
    from .estimators.bounds import risk_curve
    from .estimators.pseudo_outcomes import pseudo_outcomes
    from .reports.plots import plot_pvalues, plot_risk_yield, plot_survival
    from .rankings.criteria import Criteria
    from .rankings.points import Points
    from .rankings.score import Score
    from .reports.calculator import write_calculator
    from .reports.page import write_report
    from .reports.protocol_page import write_protocol
    from .screener import Screener
    from .selection import Selection

__all__ = [
    "Criteria",
    "Curves",
    "InputError",
    "Points",
    "Score",
    "Screener",
    "ScreeningWarning",
    "Selection",
    "benjamini_hochberg",
    "compare",
    "conformal_pvalues",
    "load_example",
    "plot_pvalues",
    "plot_risk_yield",
    "plot_survival",
    "pseudo_outcomes",
    "read_history",
    "read_table",
    "risk_curve",
    "write_calculator",
    "write_protocol",
    "write_report",
]

# Names load on first use, so that the command line starts without the scientific stack.
_HOMES = {
    "Criteria": "rankings.criteria",
    "Curves": "core.curves",
    "InputError": "core.errors",
    "Points": "rankings.points",
    "Score": "rankings.score",
    "Screener": "screener",
    "ScreeningWarning": "core.errors",
    "Selection": "selection",
    "benjamini_hochberg": "algorithms.fdr",
    "compare": "comparison",
    "conformal_pvalues": "algorithms.conformal",
    "load_example": "examples",
    "plot_pvalues": "reports.plots",
    "plot_risk_yield": "reports.plots",
    "plot_survival": "reports.plots",
    "pseudo_outcomes": "estimators.pseudo_outcomes",
    "read_history": "reading.pairs",
    "read_table": "reading.tables",
    "risk_curve": "estimators.bounds",
    "write_calculator": "reports.calculator",
    "write_protocol": "reports.protocol_page",
    "write_report": "reports.page",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("screening-nb")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
