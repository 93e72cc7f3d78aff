"""Jobs that are a layer on the solver: groups, outliers and experimental design."""
