"""Terms and families that give only their priors and an effect or a distribution.

``interface.py`` has the classes that users subclass. The other files turn one into a component.
"""
