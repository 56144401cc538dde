"""The instruments and quadratic moments that moment estimators share."""
