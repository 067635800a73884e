"""The group level: it reads the participants' stored results, and nothing else of theirs."""
