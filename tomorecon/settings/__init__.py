"""Options, declared once, and the frozen settings that they are parsed into. No numerical library is imported here."""
