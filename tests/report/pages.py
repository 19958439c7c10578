"""A report as a browser would take it apart."""

from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.tables = []
        self.text = ""
        self.style = ""
        self._cell = False
        self.feed(Path(path).read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell = self._cell and tag not in ("td", "th")

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] == "style":
            self.style += data
            return
        self.text += data
        if self._cell:
            self.tables[-1][-1][-1] += data

    def column(self, table, heading):
        headings, *rows = self.tables[table]
        return [row[headings.index(heading)] for row in rows]

    def numbers(self, table, heading):
        return [float(cell.strip("%<").replace(",", "")) for cell in self.column(table, heading)]

    @property
    def pictures(self):
        return [attributes["src"] for tag, attributes in self.tags if tag == "img"]
