"""The one reader of tables: from a file or a DataFrame, to cells, to columns of numbers."""
