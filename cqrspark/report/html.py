"""What our HTML pages share: their style, their frame, and escaped text."""

import base64
from collections.abc import Iterable
from html import escape

# Every rule is scoped, so that a notebook's own page keeps its look.
_STYLE = """
.cqrspark{font:15px/1.5 system-ui,sans-serif;color:#1f2937;background:#fff;max-width:900px;
margin:0 auto;padding:16px;overflow-wrap:anywhere}
.cqrspark h1{font-size:20px;margin:0 0 8px;padding:12px 16px;border-left:6px solid #2f7d4f;
background:#eef7f1;color:#1f2937}
.cqrspark h1.failed{border-color:#c62f2f;background:#fbeeee}
.cqrspark h2{font-size:17px;margin:28px 0 2px;color:#1f2937}
.cqrspark p{margin:4px 0 8px;color:#4b5563}
.cqrspark p.warning{padding:6px 12px;border-left:4px solid #b7791f;background:#fdf6e7;color:#1f2937}
.cqrspark img{width:100%;height:auto}
.cqrspark .scroll{overflow-x:auto}
.cqrspark table{border-collapse:collapse;width:100%;font-size:14px;color:#1f2937}
.cqrspark th,.cqrspark td{padding:4px 8px;border-bottom:1px solid #e5e7eb;text-align:right;
white-space:nowrap;background:#fff}
.cqrspark th{white-space:normal;overflow-wrap:normal;vertical-align:bottom}
.cqrspark th:first-child,.cqrspark td:first-child{text-align:left;white-space:normal;min-width:13em}
.cqrspark .events th,.cqrspark .events td{text-align:left;vertical-align:top;min-width:0;
white-space:nowrap}
.cqrspark .events td:last-child{white-space:normal;min-width:20em;color:#4b5563}
.cqrspark tr.short td{color:#c62f2f}
"""


def document(sections: Iterable[str], title: str, whole_page: bool) -> str:
    """Join sections of HTML into a whole document, or else into a fragment for a notebook."""
    body = f'<style>{_STYLE}</style><div class="cqrspark">{"".join(sections)}</div>'
    if not whole_page:
        return body
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title></head><body>{body}</body></html>"
    )


def paragraph(text: str) -> str:
    """Return plain text as a paragraph."""
    return f"<p>{escape(text)}</p>"


def image(svg: bytes, title: str) -> str:
    """Return a picture that needs no second file."""
    return f'<img alt="{title}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'


def number(value: float, spelling: str = "{:.4g}") -> str:
    """Write a number by a format, but a large one in whole digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e12 else spelling.format(value)
