"""One way of summing over statuses in each file. `gtorch.latent.route` has their contract."""
