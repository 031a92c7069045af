"""Read a report back as a browser would."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

HOSTILE = '<script>alert("x")</script>$\\frac$ & <img src=x>'
_ALLOWED = {
    "html", "head", "meta", "title", "style", "body", "h1", "h2", "div", "p", "strong", "figure", "img",
    "figcaption", "table", "tr", "th", "td", "pre", "footer",
}  # fmt: skip


class Report(HTMLParser):
    """Fails on any tag or address that could run code or need a network, and on a broken figure."""

    def __init__(self, path):
        super().__init__()
        self.text, self.headings, self.figures, self.rows = "", [], [], 0
        self.feed(path.read_text(encoding="utf-8"))
        assert "url(" not in self.text and "@import" not in self.text

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        assert tag in _ALLOWED
        assert attributes.keys() <= {
            "lang",
            "charset",
            "http-equiv",
            "content",
            "name",
            "class",
            "alt",
            "src",
        }
        self.rows += tag == "tr"
        if tag == "img":
            kind, _, data = attributes["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")
            self.figures.append(attributes["alt"])

    def handle_data(self, data):
        self.text += data + " "
        if self.lasttag == "h2" and data.strip():
            self.headings.append(data)
