"""What a posterior says of the seasons in the data: curves, counts, covariances and checks."""
