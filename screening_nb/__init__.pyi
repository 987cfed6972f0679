# The public names. Type checkers read this file, and so does `__init__.py`, which loads each name on first use.
from .algorithms.conformal import conformal_pvalues as conformal_pvalues
from .algorithms.conformal import benjamini_hochberg as benjamini_hochberg
from .checks.promise import Promise as Promise
from .commands.screening import write_folder as write_folder
from .comparison import compare as compare
from .core.curves import Curves as Curves
from .core.errors import InputError as InputError
from .core.errors import ScreeningWarning as ScreeningWarning
from .estimators.bounds import risk_curve as risk_curve
from .estimators.pseudo_outcomes import pseudo_outcomes as pseudo_outcomes
from .examples import load_example as load_example
from .experiments.parameters import read_parameters as read_parameters
from .rankings.criteria import Criteria as Criteria
from .rankings.points import Points as Points
from .rankings.scorer import Score as Score
from .reading.history import read_history as read_history
from .reading.tables import read_table as read_table
from .reports.calculator import write_calculator as write_calculator
from .reports.report import write_report as write_report
from .reports.figures import plot_pvalues as plot_pvalues
from .reports.figures import plot_risk_yield as plot_risk_yield
from .reports.figures import plot_survival as plot_survival
from .reports.protocol import write_protocol as write_protocol
from .screener import Screener as Screener
from .selection import Selection as Selection

__version__: str
