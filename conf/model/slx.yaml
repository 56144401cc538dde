name: slx
durbin: null  # the terms to lag; null lags them all
