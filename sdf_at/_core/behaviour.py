"""An earlier name, until its users have moved."""


class Calling:
    pass
