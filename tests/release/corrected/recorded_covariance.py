"""The release recorded the covariance that was asked for, even where another took its place."""

ROBUST = "Cluster-robust errors were recorded as 'louis'."
FIRTH = "Firth's errors, which are from the expected information, were recorded as 'louis'."

CORRECTED = {}
for origin in ("fresh", "saved"):
    CORRECTED |= {
        f"{origin}_robust_jackknife/intervals/attrs/covariance": ROBUST,
        f"{origin}_robust_jackknife/bic/intervals/attrs/covariance": ROBUST,
        f"{origin}_robust_plain/intervals/attrs/covariance": ROBUST,
        f"{origin}_firth_penalty/intervals/attrs/covariance": FIRTH,
    }
