"""Reports: one self-contained HTML file, and a workbook of its tables."""
