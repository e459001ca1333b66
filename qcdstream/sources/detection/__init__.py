"""The first rows of some tables to a description of the source. Every guess about its form is made here."""
