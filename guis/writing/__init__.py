"""The companion of a speller: it keeps the texts, and speaks, copies and saves them."""
