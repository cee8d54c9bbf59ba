"""What cells and headers say: the vocabulary by which the reader recognises a table's parts."""

import re
import string
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

DASHES = frozenset({"-", "--", "–", "—"})
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "\\n"}
    | {".", "..", "...", "…", ":", "?", "x"}
    | DASHES
)
_TOTAL = re.compile(
    r"\b((sub|grand ?)?totals?|totale|totaal|sum|summe|(ins)?gesamt|overall|mean|average|ytd)\b"
    r"|^(all( (years|weeks|months|places|states|regions|areas|ages))?|alle|00\+)$"
)
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)

_KIND = "(mmwr|epi|epidemiological|iso|cdc|calendar|report|reporting|surveillance|flu|season"
_KIND += "|melde|currentmmwr)?"
_NUMBER = "(no|nr|num|number|name|of(the)?(year|season)|in(year|season))?"
_ROLES = {
    "year": _KIND + "(year|yr|season|jahr|annee|ano|anno|jaar|saison)",
    "week": _KIND + "(week|wk|woche|kw|kalenderwoche|semaine|semana|settimana)(epi\\w*)?" + _NUMBER,
    "month": _KIND + "(month|mon|monat|mois|mes|mese|maand)" + _NUMBER,
    "quarter": _KIND + "(quarter|qtr|quartal|trimestre)" + _NUMBER,
    "day": "day|dayofmonth|tag|jour|dia",
    "point": "point|dayof(year|season)",
    "release": "(data)?asof(date)?|version|datenstand"
    "|(issue|release|vintage|snapshot|publication|revision)(date)?|date(issued|released|published)",
    "date": r"date\w*|\w+date|datum|fecha|data|time|timestamp|period|ds"
    r"|week(end|start|begin|commenc)\w*|year(week|month)|yyyy(ww|mm|mmdd)",
    "place": "(place|location|loc|state|region|country|county|district|area|city|province|site"
    "|jurisdiction|reportingarea|municipality|geo|geography|fips|bundesland|adm\\d|countryareaterritory)"
    "(name|code|id|value)?",
    "group": r"age|age(group|band|class|years|cat\w*)|altersgruppe|sex|gender|strat(um|a)",
    "exposure": r"\w*population\w*|pop\d*|popsize|exposure|denominator|personyears|einwohner",
    "other": r"(case|patient|record)?id|case(no|number)|index|row|unnamed\d+"
    "|lat|latitude|lon|long|longitude|weekday|trials|lag|sortorder",
}
_RATE = re.compile(r"\b(rates?|percent|percentage|pct|ratio|per 1\d*k?)\b|%")
_CASES = re.compile(r"\b(cases?|counts?|notifications|falle|casos|cas)\b")
_MEASURE = re.compile(
    r"n|value|deaths|admissions|hospitali[sz]ations|tests|tested|positives?|visits|recovered"
    r"|confirmed|probable|suspected|((new|total|cumulative|confirmed|probable) )?(cases?|counts?)"
    r"|(total )?(patients|specimens)|observation|anzahl|falle|casos|cas"
    r"|(daily|weekly|monthly) total"
)
_KINDS_OF_COUNT = re.compile(r"\b(case|death|admission|hospitali|test|visit|patient)")
_IDENTIFIER = re.compile(r"case ?(id|no\.?)")
_CUMULATIVE = re.compile(r"\b(cum|[ck]umul\w*|acumul\w*|ytd|to date|running total)\b")
_IN_A_DATE = re.compile(r"q|w|wk|kw|week|of|de|st|nd|rd|th|(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DATA = re.compile(r"[<>≤≥+−-]? ?\.?\d[\d\s.,'’/:_+wqmtze年月日-]*", re.IGNORECASE)
# The words and letters that go with a period's number, as in 2024-W03.
UNITS = dict.fromkeys(("w", "wk", "week", "kw", "woche", "s", "semaine", "u", "uge", "uke"), "week")
EPI_WEEKS = ("se", "semana", "ew", "epiweek")
UNITS |= dict.fromkeys(EPI_WEEKS, "week") | {"m": "month", "month": "month", "q": "quarter"}
UNITS |= {"quarter": "quarter", "day": "point", "point": "point"}
# With one digit, an S is a semester's.
UNIT = "|".join(r"s(?=\d\d)" if name == "s" else name for name in UNITS)
CODES = tuple(
    re.compile(pattern)
    for pattern in (
        rf"(?P<year>\d{{4}})[ /_-]*(?P<unit>{UNIT})?[ _]?(?P<number>\d\d?)",
        rf"(?P<unit>{UNIT}) ?(?P<number>\d\d?)[ ,/_-]+(?P<year>\d{{4}})",
        rf"(?P<number>\d\d?)\.? ?(?P<unit>{UNIT}) (?P<year>\d{{4}})",
        r"(?P<year>\d{4})-(?P<unit>w)(?P<number>\d\d)-[1-7]",
    )
)
# Full-width digits, letters and punctuation become ASCII's, and invisible marks go.
_TIDY = {ord(each) + 0xFEE0: each for each in f"{string.digits}{string.ascii_letters}.,/-"}
_TIDY |= dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"), "")
_LONGEST_DATUM = 48
_LISTED = 60
LINE_LIST = 'If each row is one case, count them with `line_list="week"` or `line_list="month"`.'


def clean(cell: str) -> str:
    """Without padding, invisible marks, or a spreadsheet's guards around text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_TIDY))
    cell = " ".join(cell.split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:].removesuffix("'") if cell.startswith("'") and cell[1:2].isdigit() else cell


def plain(text: str) -> str:
    """Lower case, without accents, and with spaces for underscores."""
    letters = unicodedata.normalize("NFD", text.casefold().replace("_", " "))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_total(cell: str) -> bool:
    return bool(_TOTAL.search(plain(cell)))


def is_datum(cell: str) -> bool:
    """Whether a cell looks like a number or a period, be it a valid one or not."""
    if len(cell) > _LONGEST_DATUM:
        return False
    if _DATA.fullmatch(cell):
        return True
    if not re.search(r"\d\d", cell):
        return False
    if any(code.fullmatch(cell.lower()) for code in CODES):
        return True
    if re.fullmatch(r"week (\([\d /-]+\)|\d\d? to \d\d?)", cell.lower()):
        return False
    names = re.findall(r"[^\W\d]+", cell)
    dated = any(month_number(name) or name.lower() in ("q", "w", "kw", "week") for name in names)
    # A header such as "Season and week (40)" has words of its own before its number.
    leading = re.findall(r"[^\W\d]+", re.split(r"\d", cell)[0].lower())
    dated = dated and all(month_number(name) or _IN_A_DATE.fullmatch(name) for name in leading)
    return (dated and len(names) <= 4) or bool(re.search(r"^(\w+,? )?\d+[/.-]\d+[/.-]\d+", cell))


@lru_cache(maxsize=1024)
def month_number(name: str) -> int | None:
    """1 to 12 for the name of a month, or its first three or more letters."""
    stem = plain(name).rstrip(".")
    matches = [
        number
        for number, spellings in enumerate(_MONTHS, start=1)
        if any(spelling.startswith(stem) for spelling in spellings.split())
    ]
    return matches[0] if len(stem) >= 3 and len(matches) == 1 else None


def role(header: str) -> str | None:
    """What a column holds, where its name tells: a key of `_ROLES`."""
    if _RATE.search(plain(header)):
        return "other"
    squashed = re.sub(r"\(.*\)|[\W_]", "", plain(header)[:100])
    found = next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, squashed)), None)
    if found is None and re.search(r"\b(code|id)$", plain(header)):
        return "other"
    return None if names_cases(header) else found


def names_cases(header: str) -> bool:
    return bool(_CASES.search(plain(header))) and not _IDENTIFIER.fullmatch(plain(header))


def mix_measures(headers: Sequence[str]) -> bool:
    """Whether headers count different things, as "North cases" and "North deaths" do."""
    kinds = (_KINDS_OF_COUNT.search(plain(header)) for header in headers)
    return len({kind[1] for kind in kinds if kind}) > 1


def names_running_total(header: str) -> bool:
    return bool(_CUMULATIVE.search(plain(header)))


def names_measure(header: str) -> bool:
    """Whether a header says what was counted, and so can't be the name of a place."""
    return bool(_MEASURE.fullmatch(plain(header)))


def quote(cell: str) -> str:
    """A cell for a message, on one short line."""
    return repr(cell if len(cell) <= _LONGEST_DATUM else cell[:_LONGEST_DATUM] + "…")


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(quote(name) for name in names[:_LISTED]) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
