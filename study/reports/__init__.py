"""What users read: tables for the terminal, charts, and HTML reports."""
