"""The deliberate departures from what release 3d76997 gave. The record itself is never changed.

Each module here holds those of one subject, as a dictionary called `CORRECTED`. An entry exempts one result from
comparison, and says why the release was wrong:

    "prevalence_by_group/clinic/upper": "The upper limit ignored false positives.",

The name is "case/key", as a failing test prints it. It covers that key and every key beneath it.
"""

import importlib
import pkgutil

CORRECTED_RESULTS = {}
for module in pkgutil.iter_modules(__path__):
    CORRECTED_RESULTS |= importlib.import_module(f"{__name__}.{module.name}").CORRECTED
