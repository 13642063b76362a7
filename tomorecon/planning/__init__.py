"""From a scan and its settings to a plan: all that is decided once, before any slab is solved."""
