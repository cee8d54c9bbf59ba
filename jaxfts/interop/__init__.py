"""The model and its sampler, opened to BlackJAX and NumPyro. Each is imported on first use."""
