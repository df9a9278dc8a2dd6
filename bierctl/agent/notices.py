"""Acts on what the kernel notices about packets that it drops."""

from bierctl.agent.parts import Part


class Notices(Part):
    pass
