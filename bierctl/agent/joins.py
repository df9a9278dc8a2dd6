"""Traffic that follows its receivers."""

from bierctl.agent.parts import Part


class Joins(Part):
    pass
