"""From a table's columns to checked arrays. Every way in passes through here."""
