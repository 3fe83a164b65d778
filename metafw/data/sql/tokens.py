"""An expression's text as sqlglot's tokens, by the rules of polars' SQL.

sqlglot's own tokenizer reserves hundreds of words that may name a column, and its parser would translate the functions
and types that it knows. So here a name is an identifier, and a function or a type has a `MARK` that hides it.
"""

import re
from collections.abc import Iterator, Sequence

from sqlglot.errors import TokenError
from sqlglot.tokenizer_core import Token, TokenType
from sqlglot.tokens import Tokenizer

MARK = "§"

_LETTER = r"""[^\s()\[\]{},.:;?+\-*/%=<>!~^&|\\'"`]"""
_TOKEN = re.compile(
    rf"""(?P<gap>\s+|--[^\n]*|/\*.*?\*/)
    |[eE]'(?P<escaped>(?:[^'\\]|''|\\.)*+)'
    |[nN]?'(?P<text>(?:[^']|'')*+)'
    |(?P<tag>\$\w*\$)(?P<verbatim>.*?)(?P=tag)
    |(?P<quoted>"(?:[^"]|"")*+"|`(?:[^`]|``)*+`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[lL]?
    |(?P<word>{_LETTER}+(?:\.{_LETTER}+)*)
    |(?P<sign><=>|!?~~?\*?|\^@|::|\|\||//|[=<>!]=|<>|/(?!\*)|[^'"`/])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f", "\\": "\\", "'": "'"}
_SIGNS = {
    **{sign: Tokenizer.SINGLE_TOKENS[sign] for sign in "()[],.+-*/%=<>&|^"},
    **{sign: Tokenizer.KEYWORDS[sign] for sign in ("::", "||", "==", "<>", "!=", "<=", ">=")},
    "//": TokenType.DIV,
    "^@": TokenType.CARET_AT,
    "<=>": TokenType.NULLSAFE_EQ,
    "~": TokenType.RLIKE,
    "~*": TokenType.IRLIKE,
    "~~": TokenType.LIKE,
    "~~*": TokenType.ILIKE,
}
_NEGATED = {"IN", "BETWEEN", "LIKE", "ILIKE", "RLIKE", "REGEXP"}
_INFIX = {*_NEGATED, "AND", "OR", "XOR", "IS", "WHEN", "THEN", "ELSE", "END", "AS", "FROM", "FOR", "OVER"}
_RESERVED = {"NOT", "NULL", "TRUE", "FALSE", "SELECT"}
_CLOCKS = {"CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP"}
# Their arguments are set apart by words, so sqlglot must know them.
_SPECIAL_CALLS = {"CAST", "TRY_CAST", "SAFE_CAST", "EXTRACT", "POSITION", "SUBSTRING", "TRIM"}
_FORMS = {"NFC", "NFD", "NFKC", "NFKD"}
_ENDS_OF_OPERANDS = {
    *(TokenType.IDENTIFIER, TokenType.NUMBER, TokenType.STRING, TokenType.RAW_STRING, TokenType.VAR),
    *(TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END, TokenType.NULL, TokenType.TRUE, TokenType.FALSE),
}


def tokens_of(text: str, *, case_is_name: bool = False) -> list[Token]:
    return _Tagger(list(_lexed(text)), case_is_name=case_is_name).tagged()


def _lexed(text: str) -> Iterator[Token]:
    """Every word is a VAR so far."""
    position = 0
    while position < len(text):
        if not (found := _TOKEN.match(text, position)):
            raise TokenError("a quote or a comment is not closed")
        for kind, own in _meanings(found):
            yield Token(kind, own, start=position, end=found.end() - 1)
        position = found.end()


def _meanings(found: re.Match[str]) -> Iterator[tuple[TokenType, str]]:
    own = found[found.lastgroup or 0]
    match found.lastgroup:
        case "escaped":
            yield TokenType.STRING, re.sub(r"\\.|''", lambda pair: _ESCAPES.get(pair[0][1], pair[0]), own)
        case "text" | "verbatim":
            yield TokenType.STRING, own.replace("''", "'") if found.lastgroup == "text" else own
        case "quoted":
            yield TokenType.IDENTIFIER, own[1:-1].replace(own[0] * 2, own[0])
        case "number" | "word":
            yield TokenType.NUMBER if found.lastgroup == "number" else TokenType.VAR, own
        case "sign" if own.startswith("!~"):
            yield from [(TokenType.NOT, "NOT"), (_SIGNS[own[1:]], own)]
        case "sign":
            yield _SIGNS.get(own, TokenType.UNKNOWN), own


class _Tagger:
    """Decides what each word is from its neighbours. A keyword names a column where it cannot be anything else."""

    def __init__(self, tokens: Sequence[Token], *, case_is_name: bool) -> None:
        self.ahead, self.done, self.case_is_name = list(reversed(tokens)), list[Token](), case_is_name

    def tagged(self) -> list[Token]:
        while self.ahead:
            token = self.ahead.pop()
            if self._adds_nothing(token):
                continue
            if token.token_type == TokenType.VAR:
                token.token_type, token.text = self._word(token.text)
            self.done.append(token)
        return self.done

    def _adds_nothing(self, token: Token) -> bool:
        """The first token of +x and of ARRAY[1, 2]."""
        if token.token_type == TokenType.PLUS:
            return not (self.done and self.done[-1].token_type in _ENDS_OF_OPERANDS)
        is_array = token.token_type == TokenType.VAR and token.text.upper() == "ARRAY"
        return is_array and self._next_is(TokenType.L_BRACKET)

    def _word(self, text: str) -> tuple[TokenType, str]:
        word = text.upper()
        if self._last_is(TokenType.DCOLON) or self._last_is(TokenType.ALIAS):
            return TokenType.VAR, MARK + " ".join([word, *self._rest_of_type()])
        if self._is_keyword(word):
            # HASH is PostgreSQL's exclusive or.
            return TokenType.HASH if word == "XOR" else Tokenizer.KEYWORDS[word], word
        if self._is_within_call(word):
            return TokenType.VAR, word
        if self._next_is(TokenType.L_PAREN):
            return TokenType.VAR, word if word in _SPECIAL_CALLS else MARK + word
        if self._next_is(TokenType.STRING) or (word == "INTERVAL" and self._next_is(TokenType.NUMBER)):
            literal = self.ahead.pop()
            units = list(self._plain_words()) if word == "INTERVAL" else []
            self.ahead.append(literal)
            return TokenType.INTRODUCER, " ".join([word, MARK, *units])
        if word in _CLOCKS or self._is_normal_form(word):
            return TokenType.RAW_STRING, word
        return TokenType.IDENTIFIER, text

    def _is_keyword(self, word: str) -> bool:
        if word == "CASE":
            return not (self.case_is_name and (self._last_is(TokenType.CASE) or not self._operand_follows()))
        if word == "DISTINCT":
            return self._next_word() == "FROM" and (self._last_is(TokenType.IS) or self._last_is(TokenType.NOT))
        if word not in _INFIX or not self.done:
            return word in _RESERVED
        if self._last_is(TokenType.NOT):
            return word in _NEGATED and len(self.done) > 1 and self.done[-2].token_type in _ENDS_OF_OPERANDS
        opened = self._last_is(TokenType.DISTINCT) or (word == "WHEN" and self._last_is(TokenType.CASE))
        return opened or self.done[-1].token_type in _ENDS_OF_OPERANDS

    def _operand_follows(self) -> bool:
        if not self.ahead or self._next_word() in {*_INFIX, "NOT"} - {"WHEN"}:
            return False
        return self.ahead[-1].token_type not in set(_SIGNS.values()) - {TokenType.L_PAREN}

    def _is_within_call(self, word: str) -> bool:
        """The first word in EXTRACT(YEAR FROM …) and TRIM(LEADING …)."""
        if len(self.done) < 2 or self.done[-2].token_type != TokenType.VAR or not self._last_is(TokenType.L_PAREN):
            return False
        trims = word in ("LEADING", "TRAILING", "BOTH") and not self._next_is(TokenType.R_PAREN)
        return self.done[-2].text == "EXTRACT" or (self.done[-2].text == "TRIM" and trims)

    def _is_normal_form(self, word: str) -> bool:
        last = word in _FORMS and self._last_is(TokenType.COMMA) and self._next_is(TokenType.R_PAREN)
        return last and any(token.text == f"{MARK}NORMALIZE" for token in self.done)

    def _rest_of_type(self) -> Iterator[str]:
        """As in DOUBLE PRECISION, DECIMAL(10, 2) and INT[]."""
        yield from self._plain_words()
        if self._next_is(TokenType.L_PAREN):
            yield self.ahead.pop().text
            while self._next_is(TokenType.NUMBER) or self._next_is(TokenType.COMMA):
                yield self.ahead.pop().text
            if self._next_is(TokenType.R_PAREN):
                yield self.ahead.pop().text
        yield from self._plain_words()
        if [token.token_type for token in self.ahead[-2:]] == [TokenType.R_BRACKET, TokenType.L_BRACKET]:
            yield self.ahead.pop().text + self.ahead.pop().text

    def _plain_words(self) -> Iterator[str]:
        while (word := self._next_word()) and word not in _INFIX and word not in _RESERVED:
            yield self.ahead.pop().text.upper()

    def _last_is(self, kind: TokenType) -> bool:
        return bool(self.done) and self.done[-1].token_type == kind

    def _next_is(self, kind: TokenType) -> bool:
        return bool(self.ahead) and self.ahead[-1].token_type == kind

    def _next_word(self) -> str:
        return self.ahead[-1].text.upper() if self._next_is(TokenType.VAR) else ""
