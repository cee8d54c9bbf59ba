"""Terms that run through time: the trend, the mean season, volatility, the day of the week."""
