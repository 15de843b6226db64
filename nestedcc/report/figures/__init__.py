"""The report's figures. Each is a `Drawing`, which the page and the SVG files show as SVG, and Word also as a picture.

No plotting library is used, because importing one would take longer than making the rest of the page.
"""
