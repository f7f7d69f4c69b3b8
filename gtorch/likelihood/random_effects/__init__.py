"""Normal random intercepts, integrated out of the likelihood."""
