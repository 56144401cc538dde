"""A fit's predictions, forecasts and their intervals."""
