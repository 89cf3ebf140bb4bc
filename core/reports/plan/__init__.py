"""The plan that a forest's owner receives: as a web page, as a PDF and as a workbook."""
