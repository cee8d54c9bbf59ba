"""The moves that cross the seasonal term's parts."""
