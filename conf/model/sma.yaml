name: sma
