"""The deliberate departures from what release 3d76997 gave. The record itself is never changed."""

# Each entry exempts one result from comparison, and says why the release was wrong:
#
#     "prevalence_by_group/clinic/upper": "The upper limit ignored false positives.",
#
# The name is "case/key", as a failing test prints it. It covers that key and every key beneath it.
CORRECTED_RESULTS = {}

# These methods took `**options`, and now spell out each keyword that they accepted. None of them was lost.
SPELT_OUT = ("PanelFit.infer", "PanelFit.table", "PanelChoice.infer", "PanelChoice.table")
SPELT_OUT += ("PanelChoice.plot", "PanelChoice.report", "PanelChoice.summary")
for method in SPELT_OUT:
    CORRECTED_RESULTS[f"signatures/gtorch.{method}/VAR_KEYWORD"] = "Its keywords are spelt out."
