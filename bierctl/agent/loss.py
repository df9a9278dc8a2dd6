"""Measures the loss of the flows that enter here, and counts for the BFIRs that measure theirs."""

from bierctl.agent.parts import Part


class Loss(Part):
    pass
