"""The workbook: what notebooks call, the runner, the report and the command line."""
