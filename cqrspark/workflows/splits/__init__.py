"""Which rows train and which calibrate: by a split, or by a backtest."""
