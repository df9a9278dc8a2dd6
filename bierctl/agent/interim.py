# mypy: ignore-errors
"""Stands in for what the datapath and the directory do not offer yet."""

from bierctl.domain.limits import MAX_NEIGHBORS
from bierctl.kernel import datapath
from bierctl.kernel.source import label_ranges

__all__ = ["Datapath", "Directory"]


class Datapath(datapath.Datapath):
    if not hasattr(datapath.Datapath, "fits"):

        def __init__(self, shared, numbering, domain, router, neighbours):
            super().__init__(shared, numbering, domain, router)

        def fits(self, domain, router, neighbours):
            return self.build.ranges == label_ranges(domain, router) and neighbours <= MAX_NEIGHBORS

    if not hasattr(datapath.Datapath, "rehearse"):

        def rehearse(self, forwardings):
            pass


try:
    from bierctl.domain.learned import Directory
except ImportError:

    class Directory:
        def __init__(self, file, router):
            self.domain = file

        def refiled(self, file, router):
            return Directory(file, router)
