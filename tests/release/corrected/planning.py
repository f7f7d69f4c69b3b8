"""Plans that were for a test which no analysis runs, and designs that were ranked by what they miss."""

RANKING = "Designs were ranked and split by tests per person, which counts a missed positive as a saving."
EXACT_TEST = "The plan was for a z-test on the log odds, and not for the exact test on the number of positive pools."
CLUSTERED_TEST = "The plan was for a z-test on the log odds, and not for the beta mixture's test with Student's t."

DESIGN_VARIABLES = ("family", "size", "stages", "at_edge", "tests_per_person", "cost", "protocol", "rank")
ACCURACY_VARIABLES = ("sensitivity", "specificity", "ppv", "npv")
CLUSTERED_VARIABLES = ("n", "clusters", "tests", "power", "critical", "sd", "half_width")

CORRECTED = {
    **{f"best_screening_design/designs/{name}/values": RANKING for name in DESIGN_VARIABLES + ACCURACY_VARIABLES},
    **{f"survey_power_and_size/power/{name}/values": EXACT_TEST for name in ("power", "critical")},
    **{f"survey_power_and_size/clustered/{name}/values": CLUSTERED_TEST for name in CLUSTERED_VARIABLES},
}
