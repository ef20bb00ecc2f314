"""What multiplies a bottom series on given dates: its covariates, holidays and the calendar."""
