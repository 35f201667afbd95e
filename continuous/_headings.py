"""What a column's heading says that it holds: the year, the catch, an index, or something else."""

import re
import unicodedata
from typing import Any

PARTS = "year", "catch", "index"

_KEYWORDS = {
    "index": r"ind(ex|ices?)|[cl]pue|abundance|survey|biomass|catch rates?",
    "catch": r"catch(es)?|landings?|landed|yield|harvest|removals|captur[ae]s?|desembarques?|fang",
    "year": r"years?|yr|season|date|annee|an+o|jahr|jaar",
}
_YEARLY = r"(\w+ )?(years?|yr|y|a|an+|annum|season|an+o|jahr)"
_NOT_EFFORT = r"tac|quota|limit|biomass|stock|catch|landings|recruit|capita|msy|month|total"
_UNITS = r"[km]?t|tonnes?|tons?|kg|lbs?|pounds|thousands?|millions?|metric|in|of|n|\d+\w*"
_EFFORTS = r"days?|hours|hooks|trips?|hauls?|sets|tows|vessels?|boats?"
_MONEY = r"usd|eur|euros?|gbp|[acn][aduz]d|[dns][koe]k|jpy|dollars?|kr|kroner"

# Words that make it something else, wherever they stand.
_SCATTER = (
    r"se|sd|cv|ci|sem|stdev|stderr|dev|deviation|err|errors?|var|variance|lower|upper|[lu]c[il]"
    r"|lo|hi|lwr|upr|q0?25|q975|q05|q95"
)
_REMARK = r"notes?|source|comments?|flag|quality|status"
_ELSE = (
    r"allow\w+|tacs?|quotas?|limits?|cap|targets?|advi[cs]e\w*|recommended|agreed|permitted|planned|"
    r"max|maximum|min|minimum|msy|sustainable|potential|threshold|trigger|predicted|projected|"
    r"forecast|fitted|expected|simulated|cumulative|cum|prices?|revenues?|costs?|profits?|income|"
    r"anomaly|residuals?|change|growth|rank|log|log10|ln|effort|mortality|previous|lag|lagged"
)
_ELSE_FOR = {
    "catch": rf"values?|worth|{_MONEY}|share|percent\w*|pct|proportion|fraction|ratio|rates?|"
    r"discarded|released|by ?catch|mean weight|average weight",
    "index": r"climate|nao|enso|pdo|amo|oscillation|upwelling|temperature|sst|diversity|condition|"
    r"consumer|row|unfished|virgin|weighting|index weights?",
    "year": r"class|born|birth|updated|published|publication|entered|base|reference|length",
}
# These do so only as the last word: "Survey month", but not "Month 6 survey".
_ELSE_AT_END = (
    r"months?|days?|weeks?|quarter|timing|depth|temp|area|region|zone|port|sites?|stations?|"
    r"vessels?|boats?|gear|fleet|names?|id|code|type|method|length|age|size|composition|rule|"
    r"coverage|duration|samples?|records?|trips?|hauls?|sets|tows|hooks|hours"
)
# These keywords as often describe another noun, so only a known word may follow them.
_DESCRIBING = r"survey|harvest|landed"
_PLAIN = (
    rf"{_UNITS}|totals?|annual|yearly|all|reported|official|observed|obs|estimated?s?|mean|average|"
    r"weight|wt|amount|quantity|numbers|values?|data|nominal|standardi[sz]ed|std|relative"
)
_KINDS = (
    r"counts?|density|spring|summer|autumn|fall|winter|north\w*|south\w*|east\w*|west\w*|trawl|"
    r"acoustic|longline|commercial|recreational|fish|\w{1,2}|\w*\d+"
)
_SHARES = (
    r"trawl\w*|long ?line\w*|gill ?nets?|(purse )?seine\w*|bait ?boats?|traps?|pots?|commercial|"
    r"recreational|artisanal|industrial|sport|official|(un)?reported|illegal|foreign|domestic"
)
_STOCK = r"(fish )?(stocks?|species|population|taxon)( (name|id|code|key|label))*"


def plain(cell: Any, keep_units: bool = False) -> str:
    """In lower case, without accents or punctuation."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell))
    text = text if keep_units else re.sub(r"[(\[].*?[)\]]", " ", text)
    letters = (x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def parts_of(cell: Any) -> set[str]:
    """What it could be. "Catch year" could be either, and then the column's values tell."""
    head, *divisors = _divided(cell)
    found = {part for part, keyword in _KEYWORDS.items() if _names(head, keyword)}
    if head == "time":
        return {"year"}
    if "index" in found:
        found.discard("catch")
    if "catch" in found and (efforts := [x for x in divisors if not re.fullmatch(_YEARLY, x)]):
        if any(re.fullmatch(_NOT_EFFORT, x) for x in efforts):
            return set()
        found = {"index"}
    return {part for part in found if not is_something_else(cell, part)}


def is_something_else(cell: Any, part: str) -> bool:
    head = _divided(cell)[0]
    anywhere = f"{_SCATTER}|{_REMARK}|{_ELSE}|{_ELSE_FOR[part]}"
    if _has(head, f"{anywhere}|units?$"):
        return True
    if any(re.fullmatch(anywhere, plain(x)) for x in _bracketed(cell)):
        return True
    if part == "year":
        return False
    if any(_has(plain(x), "log|ln") for x in _bracketed(cell)):
        return True
    is_money = re.search(r"[$\u20ac\u00a3\u00a5]", str(cell)) or _has(plain(cell, True), _MONEY)
    if is_money or (part == "catch" and "%" in str(cell)):
        return True
    nouns = [word for word in head.split() if not re.fullmatch(_UNITS, word)]
    is_a_place = re.search(r"\b(area|region|zone|site|fleet|age) \d|\b(all|of) \w+$", head)
    is_a_unit = re.search(rf"\b([cl]pue|catch rate) (({_UNITS}) )+({_EFFORTS})$", head)
    if nouns and re.fullmatch(_ELSE_AT_END, nouns[-1]) and not (is_a_place or is_a_unit):
        return True
    after = re.split(rf"\b(?:{_DESCRIBING})\b", head)
    if len(after) == 1 or _names(" ".join(after), _KEYWORDS[part]):
        return False
    acronyms = [] if str(cell).isupper() else re.findall(r"[A-Z]{3,}", str(cell))
    known = "|".join([_PLAIN, _KINDS, *map(str.casefold, acronyms)])
    return not all(re.fullmatch(known, word) for word in after[-1].split())


def could_be_a_region(cell: Any, beside: Any, part: str) -> bool:
    """Whether SE is the south-east, as in "Catch SE" beside "Catch NW", and not an error."""
    words = plain(cell, True).split()
    if "se" not in words or part not in parts_of(" ".join(x for x in words if x != "se")):
        return False
    known = f"{_PLAIN}|{_KEYWORDS[part]}|{_KEYWORDS['catch']}|rates?"
    compass = any(re.fullmatch("[ns][ew]?|[ew]", plain(x)) for x in _bracketed(beside))
    # A region's name stands where SE does: "Longline CPUE" beside "CPUE SE" is no such pair.
    sides = re.split(rf"\b(?:{_KEYWORDS[part]})\b", _divided(beside)[0])
    own = [word for word in sides[0 if words[0] == "se" else -1].split() if word not in words]
    compass |= _has(plain(beside), r"[ns][ew]|north\w*|south\w*|east\w*|west\w*")
    return compass or not all(re.fullmatch(known, word) for word in own)


def is_another_share(cell: Any, catch: Any) -> bool:
    """Whether it is "Longline" or "Total" beside "Trawl catch", which is then not all of it."""
    is_only_a_share = re.fullmatch(rf"({_SHARES}|totals?)( ({_UNITS}))*", plain(cell))
    return bool(is_only_a_share) and _has(plain(catch), _SHARES) and not names_a_total(catch)


def is_second_best_year(cell: Any) -> bool:
    """Such as "time", or the year of something: it serves only where there is no other."""
    head = _divided(cell)[0]
    return head == "time" or any(_names(head, _KEYWORDS[part]) for part in ("catch", "index"))


def names_no_record(cell: Any) -> bool:
    """Such as "2006 TAC", or "2006 (forecast)"."""
    return _has(plain(cell, True), _ELSE)


def names_a_total(cell: Any) -> bool:
    return _has(plain(cell, True), "totals?|sum|all|gesamt")


def names_stocks(cell: Any) -> bool:
    return bool(re.fullmatch(_STOCK, plain(cell)))


def names_indices(title: str) -> bool:
    """Of a file or a sheet, such as "swordfish_cpue"."""
    return parts_of(title) == {"index"}


def _divided(cell: Any) -> list[str]:
    """The words before any "per" or slash, and then what each of those divides by."""
    per = lambda text: re.split(r"\bper\b", plain(text.replace("/", " per ")))
    head, *divisors = per(re.sub(r"[(\[].*?[)\]]", " ", str(cell)))
    for units in _bracketed(cell):
        divisors += per(units)[1:]
        divisors += re.findall(r"([a-z]+)\^?[-\u2212]1\b", unicodedata.normalize("NFKC", units))
    return [words.strip() for words in (head, *divisors)]


def _bracketed(cell: Any) -> list[str]:
    return re.findall(r"[(\[](.*?)[)\]]", str(cell))


def _has(words: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})(?:\b|(?=\d))", words))


def _names(words: str, keyword: str) -> bool:
    return _has(words, keyword) or bool(re.fullmatch(keyword, words.replace(" ", "")))
