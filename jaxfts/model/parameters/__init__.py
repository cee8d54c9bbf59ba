"""How a component declares a parameter: its dimensions, its support and its prior."""
