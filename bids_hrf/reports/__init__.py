"""This package draws the figures and writes the HTML reports."""
