"""Robust intervals and p-values, which were all referred to Student's t on one fewer than the number of clusters."""

REASON = "Each estimate has Bell and McCaffrey's degrees of freedom. One fewer than the clusters was too many."
LIMITS = ("lower", "upper", "p_value", "odds_ratio_lower", "odds_ratio_upper")

CORRECTED = {
    "study_with_clusters/width/values": REASON,
    "study_with_clusters/width_mc_error/values": REASON,
}
for name in LIMITS:
    CORRECTED[f"fresh_robust_jackknife/intervals/{name}/values"] = REASON
    CORRECTED[f"fresh_robust_jackknife/bic/intervals/{name}/values"] = REASON
    CORRECTED[f"fresh_robust_jackknife/bic/table/{name}"] = REASON
    CORRECTED[f"command_fit_clusters/out/{name}"] = REASON
