"""Methods that took `**options`, and now spell out each keyword that they accepted. None of them was lost."""

SPELT_OUT = ("PanelFit.infer", "PanelFit.table", "PanelChoice.infer", "PanelChoice.table")
SPELT_OUT += ("PanelChoice.plot", "PanelChoice.report", "PanelChoice.summary")

CORRECTED = {f"signatures/gtorch.{method}/VAR_KEYWORD": "Its keywords are spelt out." for method in SPELT_OUT}
