"""Programs with a race each, for `atomicinfer annotate` to cure. Run each one alone."""
