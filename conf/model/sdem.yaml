name: sdem
durbin: null  # the terms to lag; null lags them all
