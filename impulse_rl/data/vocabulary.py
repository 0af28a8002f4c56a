"""The words by which files say what a column or a row means, in the languages of the commonest exports.

A word that is missing here costs the user a key to set, and never a wrong number in silence.
"""

import re
import unicodedata
from functools import lru_cache

from impulse_rl.data.cells import plain

_OUT = (
    "debit|debits|debito|debet|dr|db|dbit|out|outflows?|outgoing|withdrawals?|withdrawn|paid out|money out|expenses?|"
    "soll|belastung|lastschrift|ausgang|ausgaben?|af|uit|cargos?|debe|retiros?|salidas?|saidas?|dare|uscite|uscita|"
    "addebiti|addebito|retraits?|sorties?|depenses?|uttag|ut|obciazenia|obciazenie|wypłata|borc|дебет|расход|списание|"
    "支出|借方?|出金|출금"
)
_IN = (
    "credit|credits|credito|kredit|cr|crdt|in|inflows?|incoming|deposits?|deposited|paid in|money in|income|receipts?|"
    "haben|gutschrift|eingang|einnahmen?|bij|abonos?|haber|ingresos?|depositos?|entradas?|avere|entrate|entrata|"
    "accrediti|accredito|depots?|entrees?|recettes?|insattning|inn|uznania|uznanie|wpłata|alacak|кредит|приход|"
    "зачисление|收入|贷方?|貸方?|入金|입금"
)
OUT_MARK, IN_MARK = re.compile(f"{_OUT}|d|s|w|-"), re.compile(rf"{_IN}|c|h|k|\+")
OUT_HEADER, IN_HEADER = (re.compile(rf"(.*\W)?({words})(\W.*)?") for words in (_OUT, _IN))

_BALANCE = "balance|bal|saldo|solde|kontostand|остаток"
_EARLIER = (
    "opening|beginning|starting|start|initial|previous|old|brought forward|b/f|alter|anfangs|begin|vorig|oud|"
    "ancien|precedent|d'ouverture|inicial|anterior|iniziale|precedente|ingaende|poczatkowe|входящии|начальныи"
)
_LATER = (
    "closing|ending|end|final|new|carried forward|c/f|neuer|schluss|eind|nieuw|nouveau|de cloture|actual|atual|finale|"
    "utgaende|koncowe|исходящии|конечныи"
)
_WHEN = r"(\W+(as of|as at|on|am|au|al|per|vom))?[\W\d]*"
OPENING, CLOSING = (
    re.compile(rf"\W*(({words}) ?({_BALANCE})|({_BALANCE}) ({words})|{whole}){_WHEN}")
    for words, whole in (
        (_EARLIER, "brought forward|balance forward|saldovortrag|anfangsbestand|期初余额|前月繰越"),
        (_LATER, "carried forward|endbestand|期末余额|次月繰越"),
    )
)
PENDING = re.compile(
    r"\W*(pending|processing|authori[sz]ed|reserved|reserverat|vorgemerkt|offen|en attente|en cours|pendiente|pendente|"
    r"in sospeso|in behandeling)\W*"
)
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*")
PERIOD = re.compile(r"(w|wk|week|kw|woche|semaine|semana|d|day|tag|jour|dia|m|month|monat|mois|mes|t|period)?\W*")
BACKWARDS = re.compile(r"\b(last|lag|ago|prev|previous|prior|back|minus|vor)\b|(^|\s|\bt ?)-$")  # as in "last -2"
LATEST = re.compile(r"(.* )?(latest|last|current|now|this|actual|aktuell)( .*)?")
MEASURE = re.compile(r".*\b(lead ?time|price|cost|preis|prix|precio|weight|stock|total)\b.*")  # of an item: no name
FLAGS = {
    **dict.fromkeys("true|yes|y|open|in stock|available|wahr|ja|vrai|oui|verdadero|si".split("|"), "1"),
    **dict.fromkeys("false|no|n|closed|out of stock|unavailable|sold out|falsch|nein|faux|non|falso".split("|"), "0"),
}
AVAILABLE = re.compile(r"(is ?|was |shop |store )?(in.?stock|availab(le|ility)|open|on.?hand|stock on hand)\??")
UNAVAILABLE = re.compile(r"(is ?|was |shop |store )?(stock.?outs?|out.?of.?stock|oos|sold.?out|unavailable|closed)\??")
UNIT_HEADER = re.compile(
    r"((base|sales|order|quantity|qty) )?(unit|uom|u/m|unit ?of ?measure(ment)?|measure|"
    r"(mengen)?einheit|unite|unidade?)"
)
PIECE = re.compile("piece|pc|pce|each|ea|unit|item|no|st|stk|stuck")  # this and the next without a plural's s
UNIT = re.compile(
    "piece|dozen|doz|dz|pair|pack|pk|box|boxe|case|carton|ctn|crate|pallet|bag|bottle|roll|"
    "kg|kilogram|gram|g|lb|oz|ton|tonne|litre|liter|ml|gallon|metre|meter"
)
MOVEMENT = re.compile(
    r"\b(receipt|received?|purchase|restock|refill|replenish|return|transfer|adjust|"
    r"write.?off|scrap|stock.?take|inbound|wareneingang|zugang|reception|achat|compra)(s|ed|ment|ments)?\b"
)
GROUP_NAME = re.compile(
    r"(.* )?(account|acct|konto|compte|cuenta|conto|iban|site|store|shop|branch|filiale|atm|machine|item|sku|product|"
    r"part|material|"
    r"artikel|article|producto|location|warehouse|country|currency)( (id|no|nr|number|name|code))?"
)


@lru_cache(maxsize=4096)
def word(text: str) -> str:
    """`plain`, and without accents."""
    letters = unicodedata.normalize("NFD", plain(text))
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


def says_if_available(header: str) -> bool:
    return bool(AVAILABLE.fullmatch(word(header)) or UNAVAILABLE.fullmatch(word(header)))
