"""Any text as LaTeX that compiles with no package, under pdfLaTeX too."""

import itertools
import unicodedata

_MATHEMATICAL = {
    "αβγδεζηθικλμνξπρσςτυφχψωϵϑϕϖϱΓΔΘΛΞΠΣΥΦΨΩ": (
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
        "varsigma tau upsilon varphi chi psi omega epsilon vartheta phi varpi varrho "
        "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
    ),
    "±×÷·≤≥≠≈∞∂∇∑√→←↔∝ℓ‖": (
        "pm times div cdot leq geq neq approx infty partial nabla sum surd rightarrow leftarrow "
        "leftrightarrow propto ell Vert"
    ),
}
_LETTERS = {"ßæÆœŒøØłŁı§¶†…": "ss ae AE oe OE o O l L i S P dag ldots"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc", strict=True)
)  # fmt: skip
_FORMS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),  # TeX has no names for these
    **{
        character: form.format(name)
        for table, form in ((_MATHEMATICAL, "$\\{}$"), (_LETTERS, "\\{}{{}}"))
        for characters, names in table.items()
        for character, name in zip(characters, names.split(), strict=True)
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    **{"−": "$-$", "°": r"$^\circ$", "′": "$'$", "⁄": "/", "–": "--", "—": "---"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''"},
}


def escape(text: str) -> str:
    """Other scripts stay as they are for XeLaTeX and LuaLaTeX, and are code points for pdfLaTeX."""
    parts = []
    composed = unicodedata.normalize("NFC", text)
    for known, characters in itertools.groupby(composed, lambda c: _form(c) is not None):
        run = "".join(characters)
        if known:
            parts += [_form(character) or "" for character in run]
        else:
            points = " ".join(f"U+{ord(character):04X}" for character in run)
            parts.append(rf"{{\ifdefined\Umathchar {run}\else({points})\fi}}")
    return "".join(parts)


def _form(character: str) -> str | None:
    if character in _FORMS or character.isascii():
        return _FORMS.get(character, character)
    words = unicodedata.decomposition(character).split()
    tag = words.pop(0) if words and words[0].startswith("<") else ""
    parts = [chr(int(word, 16)) for word in words]
    accent = _ACCENTS.get(parts[-1]) if len(parts) == 2 and not tag else None
    forms = [_form(part) for part in parts[: 1 if accent else None]]
    if not forms or None in forms:
        return None
    inner = "".join(filter(None, forms))
    if accent:
        return f"\\{accent}{{{inner}}}"
    script = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(tag)
    return f"{script}{{{inner}}}" if script else inner
