"""Find a table in a CSV file or a workbook, and read its cells as numbers with their units."""
