"""Keep two import paths that the first release's messages named. New code should not use them."""
