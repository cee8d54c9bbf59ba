"""Forecasts past rounds again, and scores our models beside the hub's."""
