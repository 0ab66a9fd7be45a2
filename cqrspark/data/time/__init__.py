"""Time: how it is read, how far ahead rows are scored, and how a backtest cuts it."""
