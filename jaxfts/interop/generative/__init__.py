"""The model as NumPyro states one. Import it on first use, as it imports NumPyro."""
