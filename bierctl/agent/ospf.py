"""Advertises this router through FRR's ospfd, and tells the core of the routers that others advertise."""

from bierctl.agent.parts import Part


class Ospf(Part):
    pass
