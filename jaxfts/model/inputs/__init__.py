"""What a model is given: the data's arrays, their scaling, and each season's cells."""
