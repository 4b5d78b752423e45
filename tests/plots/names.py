"""Names that markup, mathtext, templates and terminals would each act on, and how a reader should see them."""

SOURCE = "<i>$x^$ & 名.csv"
HOSTILE = {
    "<script>alert(1)</script>": "<script>alert(1)</script>",
    '"><img src=x>': '"><img src=x>',
    r"$\bad{$": r"$\bad{$",
    "{{7*7}}": "{{7*7}}",
    "_a\x1b[31m\x07": r"_a\x1b[31m\x07",
    "\u202eturned": r"\u202eturned",
    "遺伝子": "遺伝子",
    f"start{'W' * 500}end": f"start{'W' * 34}…{'W' * 17}end",
}
