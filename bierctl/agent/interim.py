# mypy: ignore-errors
"""Stands in for what the datapath does not offer yet."""

from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.kernel import datapath
from bierctl.kernel.source import label_ranges

__all__ = ["Datapath"]


class Datapath(datapath.Datapath):
    if not hasattr(datapath.Datapath, "fits"):

        def __init__(self, shared, numbering, domain, router, neighbours):
            super().__init__(shared, numbering, domain, router)

        def fits(self, domain, router, neighbours):
            return self.build.ranges == label_ranges(domain, router) and neighbours <= MAX_NEIGHBORS

    if not hasattr(datapath.Datapath, "rehearse"):

        def rehearse(self, forwardings):
            pass
