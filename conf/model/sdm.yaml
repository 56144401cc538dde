name: sdm
durbin: null  # the terms to lag; null lags them all
