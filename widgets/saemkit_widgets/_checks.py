"""Checks the course's answers. Reading on will spoil them."""

from numbers import Real

# The answer, how far off it may be, and a hint. The margins allow for Monte Carlo error.
_KEY: dict[str, tuple[float | str, float, str]] = {
    "1.1": (1.57, 0.03, "Divide the SD by the root of the number of boys."),
    "1.2": (2.48, 0.1, "The pooled one is pooled.stderr."),
    "1.3": (16.8, 0.4, "Change both the age and the height, and take the column b."),
    "2.1": (7.98, 0.15, "np.log is the natural logarithm."),
    "2.2": (4.63, 0.12, "Take the root of omega2(CL) first."),
    "2.3": (330, 6, "Find the dose per hour, and then multiply by 12."),
    "2.4": (16.0, 0.4, "The concentration is inversely proportional to the clearance."),
    "3.1": (5, 1e-6, "At iteration k, add (summary - s) / k to s."),
    "3.2": (4.3, 2.2, "Divide the spread with 8 chains by that with 128."),
    "3.3": (1.69, 0.1, "Fit the changed model, and take V from its estimates."),
    "4.1": (2.75, 0.2, 'rows.query("ipred > 6") selects rows.'),
    "4.2": (37.6, 0.5, "Fit the larger model, and pass both fits."),
    "4.3": (0.50, 0.03, "It is 1 less the ratio of the new variance to the old."),
    "5.1": (6.26, 0.15, "Divide the hours by 24."),
    "5.2": (2.32, 0.06, "Each hour clears CL litres per kilogram."),
    "5.3": (0.97, 0.015, "Drop the empty rows first, and give a share between 0 and 1."),
    "5.4": (3.03, 0.02, "Predict once for each dose, and divide."),
    "6.1": (0.11, 0.025, "Divide gamma2 by the sum of the two variances."),
    "6.2": (0.32, 0.1, "The table's rows are labelled by the analysis and then the name."),
    "6.3": (1.074, 0.006, 'The coefficient is named "beta(AUC,TRT=T)".'),
    "7.1": (0.775, 0.006, "Select the rows of day 56, and take the mean of cens."),
    "7.2": (0.788, 0.003, "How many SDs is the limit above the prediction?"),
    "7.3": (1.35, 0.06, "A longer half-life is a smaller rate."),
    "7.4": (0.85, 0.2, "Take the minimum of the column named mean."),
    "8.1": (28.4, 1.5, "Square both sides, and write 5 % as 0.05."),
    "8.2": (8.84, 0.2, "The upper end is the quantile at 0.975."),
    "8.3": (0.18, 0.04, "It is the share of draws that are above 3."),
    "9.1": (342.0, 0.2, "Save the file before you read it, and multiply loglik by -2."),
    "9.2": (2.755, 0.03, "Take the row CL and the column estimate."),
    "9.3": ("combined", 0, "Give the name as text."),
    "10.1": (10.0, 1, "Select the rows by the column structure, and subtract models.best.bicc."),
    "10.2": (0.86, 0.03, "It is 1 less the ratio of the new variance to the old."),
    "10.3": (1.82, 0.15, "Call studies, keep the rows whose p is below 0.01, and divide by 0.3."),
    "10.4": (0.364, 0.005, "First find the chance that all 45 tests fail."),
    "11.1": (0.746, 0.03, "Take the row of that regimen and the column share, between 0 and 1."),
    "11.2": (0.556, 0.05, 'Pass by="WT", and take the least share of the flat regimen.'),
    "11.3": (3, 0.01, "Give sk.find_dose the amounts as text, and read the number in its best."),
    "11.4": (0.51, 0.05, "Take the row of that regimen and the column share, between 0 and 1."),
    "12.1": (0.457, 0.01, "Multiply the slope by the dose, and take the exponential."),
    "12.2": (1.64, 0.05, "Each fit has its standard errors in se."),
    "12.3": (0.618, 0.01, "Find H first, and give a share between 0 and 1."),
    "12.4": (94.68, 0.5, 'rows.query("DV == 1") selects the events.'),
}


def check(exercise: str, answer: object) -> None:
    """Says whether the answer to an exercise of the course is right, or gives a hint.

    Args:
        exercise: Its number.
        answer: A number, or for some a name.

    Examples:
        >>> saemkit_widgets.check("3.1", 5)
        Right: 5.
    """
    expected, margin, hint = _KEY[exercise]
    if answer is Ellipsis:
        print("Not answered yet. Replace the three dots, and run the cell again.")
    elif isinstance(expected, str):
        print("Right." if str(answer) == expected else f"Not yet. {hint}")
    elif not isinstance(answer, Real):
        print(f"Not yet. The answer is one number, and this is a {type(answer).__name__}.")
    else:
        is_right = abs(float(answer) - expected) <= margin
        print(f"Right: {answer:.4g}." if is_right else f"Not yet: you have {answer:.4g}. {hint}")
