"""The reader's own account of a file as the command line words it, with the checks of a history among its warnings."""

from dataclasses import fields, replace

from screening_nb.core.errors import USES_FLAGS
from screening_nb.reading.follow_up import FollowUp
from screening_nb.reading.history import Choices, read_past_patients, standing_findings


def read_history(path, *, horizon=None, trust=(), check=True, **options):
    follow_up, choices = (
        kind(**{one.name: options.pop(one.name) for one in fields(kind) if one.name in options})
        for kind in (FollowUp, Choices)
    )
    syntax = USES_FLAGS.set(True)
    try:
        history = read_past_patients(path, follow_up, choices, horizon, **options)
        found = standing_findings(history, horizon, trust) if check else []
    finally:
        USES_FLAGS.reset(syntax)
    return replace(history, notes=list(history.notes), warnings=[*history.warnings, *found])
