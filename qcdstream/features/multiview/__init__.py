"""The features of `discover`: several views of each series, measured on its whole record and on two halves of it."""
