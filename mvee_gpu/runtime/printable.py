"""Text from files, made safe to show."""


def printable(text: str) -> str:
    """Spell out control codes, which a terminal would obey and SVG bars."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
