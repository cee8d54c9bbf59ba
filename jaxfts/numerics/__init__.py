"""Small linear algebra, special functions and hints to the compiler. None knows of the model."""
