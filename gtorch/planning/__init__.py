"""Planning a study: how a design performs, which is best, and how many specimens it needs.

- `operating.py` gives a design's operating characteristics (`measures.py`). `probing.py` finds what its schedule does,
  and `responses.py` what its tests read. `trees.py` and `plates.py` are then exact, and `simulating.py` does the rest.
- `choosing.py` searches the designs of `candidates.py` for the best.
- `sizing.py` gives power and sample sizes: by `prevalence_power.py` for a prevalence, and by `coefficients.py` for a
  regression coefficient. A survey's variance is in `survey_units.py` and `surveys.py`. Its test against a threshold is
  one of `thresholds.py`, `count_test.py` (exact) and `mixture_test.py` (with clusters).
"""

from gtorch.planning.choosing import Recommendation, best
from gtorch.planning.operating import characteristics
from gtorch.planning.sizing import design_effect, power, sample_size
from gtorch.present.planning import summary
from gtorch.present.planning_plot import plot

__all__ = ["Recommendation", "best", "characteristics", "design_effect", "plot", "power", "sample_size", "summary"]
