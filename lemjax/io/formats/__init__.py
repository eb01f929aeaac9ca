"""One small reader per format. Each only translates, into pieces and links or a cell table."""
