"""What a backtest does with time: the columns that it hides, and the trend that it follows."""
