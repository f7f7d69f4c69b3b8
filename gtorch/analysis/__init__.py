"""From a request and the data to labelled datasets, with statuses and cautions."""
