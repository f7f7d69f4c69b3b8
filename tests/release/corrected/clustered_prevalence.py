"""Prevalences from pools made within clusters, and the exported vector index."""

COMMON_RISK = "It assumed one common risk, which is too low where pools are made within clusters."
REPEATED_TOTAL = "The index was repeated on each species' row, so its column summed to too much. It has its own row."

CORRECTED = {}
for name in ("estimate", "lower", "upper"):
    CORRECTED[f"command_prevalence/clustered/out/{name}"] = COMMON_RISK
for correction in ("jackknife", "plain"):
    for name in ("lower", "upper"):
        CORRECTED[f"prevalence_in_clusters/{correction}/{name}/values"] = COMMON_RISK
for name in ("group", "species", "estimate", "lower", "upper", "per_night", "prevalence"):
    CORRECTED[f"command_prevalence/vector index/out/{name}"] = REPEATED_TOTAL
