"""Names, cells and numbers, which tables, time stamps and arrays all need."""
