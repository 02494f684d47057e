"""Moved to `cosim.validate.sections.provenance`."""

from cosim.validate.sections.provenance import provenance

__all__ = ["provenance"]
