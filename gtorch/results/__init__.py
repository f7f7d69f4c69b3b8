"""The results of a regression, as users hold them.

`fitting` solves each regression and puts it in a `store.ResultStore`, which computes each result once and keeps it.
A `view.PathView` is a store seen at one λ or at all of them, and knows each kind of result. `Fit` and `Choice` are a
view's public face. `PanelFit` and `PanelChoice` have a view for each regression, in a `per_regression.PerRegression`.
`gathering` collects what summaries and reports show, and `storage` saves and opens stores.

A multiplex assay tests each pool for several infections, which laboratories call a panel. The `multiplex` modules hold
its results, under the public names `PanelFit` and `PanelChoice`. Nothing here is panel data in the longitudinal sense.
"""
