"""This package names the outputs, writes them, and loads them again."""
