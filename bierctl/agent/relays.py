"""Watches the relays that this router aims at, and has the core step around a silent one."""

from bierctl.agent.parts import Part


class Relays(Part):
    pass
