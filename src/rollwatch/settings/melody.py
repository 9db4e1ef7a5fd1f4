"""SemiDOC, the trees and their hybrids, as MELODY published them."""

from rollwatch.settings.base import Section


class MelodySettings(Section):
    """SemiDOC, the trees and their hybrids, as MELODY published them."""
