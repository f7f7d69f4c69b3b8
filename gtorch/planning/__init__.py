"""Planning a study: how a design performs, which is best, and how many specimens it needs."""

from gtorch.planning.choosing import Recommendation, best
from gtorch.planning.operating import characteristics
from gtorch.planning.sizing import design_effect, power, sample_size
from gtorch.present.planning import summary
from gtorch.present.planning_plot import plot

__all__ = ["Recommendation", "best", "characteristics", "design_effect", "plot", "power", "sample_size", "summary"]
