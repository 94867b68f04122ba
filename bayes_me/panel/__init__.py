"""From a data frame and formulas to checked, sorted, labelled arrays. Internal."""
